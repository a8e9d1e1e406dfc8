"""Decide what to do about pairs that the map does not explain."""

from collections import Counter
from functools import partial

from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.loops.correction import close_loop, could_be_drift
from covimap.nodes.sfm.mapping.loops.detection import are_tied, disagree, find_disagreeing_neighbours
from covimap.nodes.sfm.mapping.loops.link import Pairs, Sim3Constraint, estimate_constraint
from covimap.nodes.sfm.mapping.loops.merging import cut_weakest_pair, merge_models
from covimap.nodes.sfm.mapping.loops.trial import Trial
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.twins.rivals import choose_link
from covimap.nodes.sfm.mapping.twins.witness import Witness
from covimap.nodes.sfm.scene.checkpoint import protect
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.heartbeat import doing

_NEARBY = 6  # partners of an image whose pairs may support its link: its window
_MAX_CUTS = 2  # for one pair, so that two contradicting links cannot take turns for ever


class Reconciler:
    """While `hurried`, a loop in a large model is closed in the background, and `returned` has the outcome."""

    def __init__(
        self,
        scene: Reconstruction,
        adjuster: GlobalAdjuster,
        witness: Witness,
        options: MappingOptions,
        events: Counter[str],
    ) -> None:
        self._scene = scene
        self._adjuster = adjuster
        self._attempt = adjuster.containment.attempt
        self._witness = witness
        self._options = options
        self._events = events
        self._open: set[int] | None = None  # images with a pair that is unexplained; unknown after a restart
        self._tried: set[frozenset[int]] = set()  # pairs that have led to a correction, kept or undone
        self._cuts: Counter[frozenset[int]] = Counter()
        self.hurried = False
        self._waiting: set[int] = set()  # images to look at again once the background is free
        self._failed: set[frozenset[int]] = set()  # pairs whose trial has failed

    def returned(self) -> list[int]:
        """The images that have waited for the background, if that is free now."""
        if self._adjuster.background.busy:
            return []
        images, self._waiting = self._waiting, set()
        return sorted(image for image in images if self._scene.model_of(image) >= 0)

    def unresolved(self) -> set[int]:
        """Registered images that deserve another look."""
        unsettled = (image for image in self._scene.pairs if image >= self._scene.settled)
        images, self._open = unsettled if self._open is None else self._open, set()
        return {image for image in images if self._scene.arrays.model[image] >= 0}

    def forget(self, image: int) -> None:
        if self._open is not None:
            self._open.discard(image)
        for other in self._scene.pairs[image]:
            self._tried.discard(pair := frozenset((image, other)))
            self._failed.discard(pair)
            self._cuts.pop(pair, None)

    def reconcile(self, image: int, *, sure: bool) -> list[int]:
        """Merge, close a loop or cut a false pair for a registered image. Returns the images to look at again."""
        loops, moved = self._options.loops, list[int]()
        if loops.enabled:
            moved = self._attempt("loop", [image], partial(self._correct, image, sure), [])
        if loops.merge_models and not moved:
            moved = self._attempt("merge", [image], partial(self._merge, image, sure), [])
        return moved

    def _leave_open(self, image: int) -> None:
        if self._open is not None:
            self._open.add(image)

    def _nearby(self, image: int) -> list[int]:
        scene = self._scene
        neighbours = scene.neighbours(image, scene.model_of(image))
        tied = [other for other in neighbours if are_tied(scene, image, other, self._options.loops)]
        return [image, *tied[:_NEARBY]]

    def _link(self, pairs: Pairs, sure: bool) -> Sim3Constraint | None:
        options = self._options.registration
        needed = options.sure_inliers if sure else options.min_inliers
        if sum(self._scene.inlier_count(*pair) for pair in pairs) < needed:
            return None
        link = estimate_constraint(self._scene, pairs, self._options)
        if link is None or link.inliers < needed or self._adjuster.world.forbids(*link.pairs[0], link.far_from_near):
            return None
        return link

    def _refuted(self, link: Sim3Constraint) -> bool:
        """If the rest of the pictures refutes the link, its pairs are withheld. What was tracked is no twin."""
        scene, refutes = self._scene, partial(self._witness.refutes, link.pairs, link.far_from_near)
        tracked = any(scene.is_tracked(*pair) for pair in link.pairs)
        if tracked or not self._attempt("twins", link.images, refutes, False):
            return False
        if len(models := set(map(scene.model_of, link.pairs[0]))) > 1:
            # A link from few matches misses the points far from them by its own error, which adjustment takes away.
            before = protect(scene, models)
            merge_models(scene, link, self._options)
            confirmed = self._attempt("twins", link.images, partial(self._witness.refutes, link.pairs), True)
            before.restore()
            if not confirmed:
                return False
        for pair in link.pairs:
            scene.withhold_pair(*pair)
        return True

    def _link_to(self, image: int, model: int, sure: bool) -> Sim3Constraint | None:
        """The one link from round the image to another model that can be true."""
        scene, nearby = self._scene, self._nearby(image)
        while True:
            pairs = [(i, j) for i in nearby for j in scene.neighbours(i, model)]
            if (link := self._link(pairs, sure)) is None:
                return None
            if not any(scene.is_tracked(*pair) for pair in link.pairs):
                back = [(i, j) for _, j in link.pairs for i in scene.neighbours(j, scene.model_of(image))]
                rivals = list(dict.fromkeys(pairs + back))
                choice = partial(choose_link, scene, self._witness, link, rivals, self._options)
                chosen = self._attempt("twins", link.images, choice, link)
                if chosen is None:
                    for end in (model, scene.model_of(image)):
                        scene.update_model(end, likeness="ambiguous")
                    return None
                link = link if chosen is link else self._link(chosen.pairs, sure)
            if link is None or not self._refuted(link):
                return link

    def _merge(self, image: int, sure: bool) -> list[int]:
        scene, own = self._scene, self._scene.model_of(image)
        for model in dict.fromkeys(map(scene.model_of, scene.neighbours(image))):
            if model in (-1, own):
                continue
            self._leave_open(image)
            if (link := self._link_to(image, model, sure)) is not None:
                protect(scene, [own, model])
                with doing("merge"):
                    smaller = merge_models(scene, link, self._options)
                self._events["merges"] += 1
                return [*link.images, *smaller.tolist()]
        return []

    def _correct(self, image: int, sure: bool) -> list[int]:
        scene, options = self._scene, self._options
        far = find_disagreeing_neighbours(scene, image, options.loops)
        if not far:
            return []
        self._leave_open(image)
        pairs = [(image, j) for j in far]
        for i in self._nearby(image)[1:]:
            pairs += [(i, j) for j in far if j in scene.pairs[i] and disagree(scene, i, j, options.loops)]
        link = self._link([pair for pair in pairs if frozenset(pair) not in self._tried], sure)
        if link is None:
            return []
        supported = len(link.pairs) > 1 and link.inliers >= 2 * options.registration.min_inliers
        if supported and could_be_drift(scene, link, options.loops):
            if self._refuted(link):
                return [image]
            failed = frozenset(link.pairs[0]) in self._failed
            if not failed and self._close_aside(image, link):
                return []
            self._tried |= set(map(frozenset, link.pairs))
            with doing("loop"):
                closed = not failed and close_loop(scene, link, self._adjuster, options)
            if closed:
                self._events["loops_closed"] += 1
                return [*link.images, *(self._open or ())]
        strongest = frozenset(link.pairs[0])
        if not scene.withheld.keys().isdisjoint(strongest):  # among twins, the stronger pair is not the truer one
            return []
        if self._cuts[strongest] < _MAX_CUTS and cut_weakest_pair(scene, link, options.loops):
            self._cuts[strongest] += 1
            if all(scene.arrays.model[end] >= 0 for end in link.pairs[0]):
                return self._rejoin(link) or link.images
            return link.images
        return []

    def _close_aside(self, image: int, link: Sim3Constraint) -> bool:
        """Returns False if the loop is to be closed at once."""
        scene, background = self._scene, self._adjuster.background
        size = len(scene.images(scene.model_of(image)))
        if not self.hurried or size < self._options.adjustment.background_from_images:
            return False
        self._waiting.add(image)
        if not background.busy:
            trial = Trial(scene, link, self._adjuster, self._options)
            halves = self._adjuster.containment.deferred("loop", [image], trial.solve, partial(self._conclude, trial))
            background.start(*halves, size)
        return True

    def _conclude(self, trial: Trial) -> bool:
        if trial.outdated:
            return False
        if not trial.closed:
            self._failed |= set(map(frozenset, trial.link.pairs))
            return False
        protect(self._scene, [self._scene.model_of(trial.link.pairs[0][0])])
        with doing("loop"):
            trial.adopt()
        self._tried |= set(map(frozenset, trial.link.pairs))
        self._events["loops_closed"] += 1
        self._waiting.update(trial.link.images, self._open or ())
        return True

    def _rejoin(self, link: Sim3Constraint) -> list[int]:
        """After a cut, join the two parts through the link that caused it."""
        scene = self._scene
        models = [scene.model_of(end) for end in link.pairs[0]]
        again = self._link([pair for pair in link.pairs if list(map(scene.model_of, pair)) == models], sure=False)
        return [] if again is None else [*again.images, *merge_models(scene, again, self._options).tolist()]
