"""The incremental mapper: images and verified pairs in, models out."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.adjustment.refinement import Followers, images_within, refine, region_to_refine
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window, window_around
from covimap.nodes.sfm.mapping.background import Background
from covimap.nodes.sfm.mapping.calibration.groups import camera_for
from covimap.nodes.sfm.mapping.keyframes import assign_level, demote_if_redundant
from covimap.nodes.sfm.mapping.loops.contacts import note_contacts, strongest_contact
from covimap.nodes.sfm.mapping.loops.detection import shared_points
from covimap.nodes.sfm.mapping.loops.reconciler import Reconciler
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.initialisation import Initialiser
from covimap.nodes.sfm.mapping.registration.next_image import Registrar
from covimap.nodes.sfm.mapping.review.remaking import Former, dissolve_weak_models, restore_frames
from covimap.nodes.sfm.mapping.review.reviewer import Reviewer
from covimap.nodes.sfm.mapping.twins.mirrors import Mirrors
from covimap.nodes.sfm.mapping.twins.unfolding import Unfolder
from covimap.nodes.sfm.mapping.twins.witness import Descriptors, Witness, no_descriptors
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.messages import Keypoints
from covimap.protocol.tables import FailedStep, Photo

_SETTLE_ROUNDS = 3  # a bound on the work: refining can let more images register, which asks for refining again
_UNFOLDINGS = 4  # likewise for cuts, each of which parts two twins


class Mapper:
    """Call `add_image` and `add_pairs` as input arrives, `advance` after them, and `settle` when it pauses.

    While input flows the mapper takes only sure steps; the tentative ones wait. `events` counts its corrections.
    Each step runs under `containment`, so one that fails is taken back and the rest goes on.
    """

    def __init__(self, options: MappingOptions, descriptors: Descriptors = no_descriptors) -> None:
        self.options = options
        self.scene = scene = Reconstruction()
        self.events: Counter[str] = Counter()
        self.background = Background(repeatable=options.repeatable)
        self.adjuster = GlobalAdjuster(scene, options, self.background)
        self.world = self.adjuster.world
        self.containment = containment = self.adjuster.containment
        self.initialiser = Initialiser(scene, containment, options)
        witness = Witness(scene, descriptors)
        self._mirrors = Mirrors(scene, descriptors, options)
        self._unfolder = Unfolder(scene, witness, containment, options)
        self._registrar = Registrar(scene, witness, containment, options)
        self._reconciler = Reconciler(scene, self.adjuster, witness, options, self.events)
        self._reviewer = Reviewer(scene, self.adjuster, options, self._note_rebuilt)
        self._followers = Followers(scene)
        self._unchecked: set[int] = set()  # registered images with pairs that the map does not reflect yet

    def add_image(
        self, image: int, photo: Photo, keypoints: Keypoints, camera: int | None = None, tracked: int = 0
    ) -> None:
        if camera is None:
            camera = camera_for(self.scene, photo, self.options.cameras)
        xy = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns)
        self.scene.add_image(image, camera, replace(keypoints, xy=xy), tracked)
        if len(xy) < self.options.registration.start_min_points:
            self.scene.set_obstacle(image, "few_features")

    def add_features(self, image: int, photo: Photo, keypoints: Keypoints) -> None:
        xy = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns)
        self.scene.add_features(image, replace(keypoints, xy=xy))

    def relink(self, first: int, second: int, matches: np.ndarray) -> None:
        """Take all the matches that a pair has after a second try. They are used together, at the next settling.

        More of them move a model only where few points held the pair. An image or a model that joins asks by itself.
        """
        scene, model = self.scene, self.scene.model_of(first)
        if model >= 0 and model == scene.model_of(second):
            held = shared_points(scene, first, second) if second in scene.pairs[first] else 0
            if held < self.options.registration.sure_inliers:
                scene.update_model(model, refined=False)
        scene.replace_pair(first, second, matches)
        scene.relinked |= {first, second}
        self._screen([(first, second)])

    def add_pairs(self, pairs: Iterable[tuple[int, int, np.ndarray]]) -> None:
        added = []
        for first, second, matches in pairs:
            self.scene.add_pair(first, second, matches)
            added.append((first, second))
            pending = {first, second} & self.scene.pending.keys()
            self._consider(pending)
            if not pending:
                self._unchecked.add(first)
            for image in pending:
                if self.scene.pending[image] == "no_matches":
                    self.scene.set_obstacle(image, "weak_pair")
        self._screen(added)

    def _screen(self, pairs: list[tuple[int, int]]) -> None:
        images = {image for pair in pairs for image in pair}
        self._look_again(self.containment.attempt("mirrors", images, partial(self._mirrors.note_pairs, pairs), set()))

    def remove_image(self, image: int) -> None:
        neighbours = self.scene.neighbours(image)
        for helper in (self.initialiser, self._registrar, self._reconciler, self._reviewer, self.world):
            helper.forget(image)
        self._mirrors.forget(image)
        self._unfolder.forget(image)
        self._unchecked.discard(image)
        self.scene.remove_image(image)
        self._drop_unsupported(neighbours)

    def resume(self, failures: Collection[FailedStep]) -> bool:
        """Take up a stored map, and return whether it needs a settling for that.

        Steps that failed are taken again. So is the test of a photo that an earlier release called mirrored by its
        descriptors alone.
        """
        scene = self.scene
        self._look_again(readmitted := self._mirrors.resume())
        self.containment.inherit(failures)
        images = sorted({image for failure in failures for image in failure.images} & scene.pairs.keys())
        scene.reviewed = min([scene.reviewed, *images])
        self._look_again(images)
        for model in set(map(scene.model_of, images)) - {-1}:
            scene.update_model(model, refined=False)
        return bool(readmitted or failures)

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """Poses are awaited, so a long correction goes to the background. In a repeatable run none are."""
        self._reconciler.hurried = not self.options.repeatable
        try:
            yield
        finally:
            self._reconciler.hurried = False

    def advance(self) -> None:
        """Take every sure step that the input so far allows."""
        self.background.note_arrival()
        self._note_moved(self._reconciler.returned())
        self._advance(sure=True)
        self._reviewer.review_next()

    def advance_tentatively(self) -> None:
        """Take the less sure steps too, for every pending image."""
        self._consider(self.scene.pending)
        self._advance(sure=False)

    def settle(self) -> None:
        for _ in self.settling():
            self.background.collect(wait=True)

    def settling(self) -> Iterator[None]:
        """Take the tentative steps, and refine every model that changed. Yields while the background is busy."""
        scene, known = self.scene, max(self.scene.pairs, default=-1) + 1
        while self.background.busy:
            yield
        self._note_moved(self._reconciler.returned())
        self._unchecked |= self._reconciler.unresolved()
        if relinked := sorted(scene.relinked):
            self._take_up(relinked)
        for _ in range(_SETTLE_ROUNDS):
            self.advance_tentatively()
            yield from self._exclude_mirrored()
            yield from self._unfold()
            yield from self._review()
            self._advance(sure=False)
            changed = [model for model, state in scene.models.items() if not state.refined]
            for model in sorted(scene.models, key=lambda model: -len(scene.images(model))):  # it may set others' lenses
                if model in scene.models and not scene.models[model].refined:
                    yield from self._refine(model)
            if not changed:
                break
            self._registrar.forget_failures()
        note_contacts(scene)
        self.containment.attempt("georeferencing", scene.pairs, self.world.place_all, None)
        self.containment.forget_inherited()
        scene.settled = scene.reviewed = known
        scene.relinked.difference_update(relinked)

    def _take_up(self, relinked: list[int]) -> None:
        """Their new features get points first, since a link between two models is estimated from those."""
        scene = self.scene
        attempt = partial(self.containment.attempt, "second try", relinked)
        formers = attempt(partial(dissolve_weak_models, scene, relinked), list[Former]())
        kept, dissolved = np.flatnonzero(scene.arrays.model >= 0), [i for f in formers for i in f.images.tolist()]
        for image in dissolved:
            self._reviewer.forget(image)
        for image in relinked:
            if image not in scene.pending:
                self._triangulate(image)
            elif scene.pending[image] in ("few_features", "no_matches"):
                scene.set_obstacle(image, "weak_pair")
        self._look_again(relinked + dissolved)
        self._advance(sure=True)
        self.advance_tentatively()
        attempt(partial(restore_frames, scene, formers, kept), None)

    def _triangulate(self, image: int) -> None:
        step = partial(triangulate, self.scene, [image], self.options.triangulation)
        self.containment.attempt("triangulation", [image], step, None)

    def _consider(self, pending: Iterable[int]) -> None:
        self._registrar.consider(pending)
        self.initialiser.consider(pending)

    def _advance(self, *, sure: bool) -> None:
        scene = self.scene
        while True:
            if self._unchecked:
                if (image := self._unchecked.pop()) not in scene.pending:
                    self._triangulate(image)
                    self._check(image, sure=sure)
            elif (registered := self._registrar.register_next(sure=sure)) is not None:
                grow, set_aside = partial(self._grow_around, registered), partial(scene.unregister, registered)
                self.containment.attempt("registration", [registered], grow, None, undo=set_aside)
                if registered not in scene.pending:
                    self._registrar.consider_neighbours([registered])
                    self._check(registered, sure=sure)
            elif (model := self.initialiser.initialise(sure=sure)) is not None:
                images = scene.images(model).tolist()
                self._unchecked.update(images)
                self._registrar.consider_neighbours(images)
            else:
                return

    def _grow_around(self, image: int) -> None:
        """Triangulate from a new image and, unless it is redundant, adjust it with its neighbours."""
        scene, options = self.scene, self.options
        assign_level(scene, image, options.keyframes)
        triangulate(scene, [image], options.triangulation)
        if demote_if_redundant(scene, image, options.keyframes):
            return
        window = window_around(scene, image, options.adjustment.window_images)
        adjust_window(scene, window, options)
        triangulate(scene, [image], options.triangulation)
        for other in window[1:]:
            demote_if_redundant(scene, int(other), options.keyframes)

    def _check(self, image: int, *, sure: bool) -> None:
        """Correct the map by the image's pairs, and adjust its model if that is due."""
        scene = self.scene
        self._note_moved(self._reconciler.reconcile(image, sure=sure))
        if image not in scene.pending:
            self._reviewer.note_change(image)
            self._unfolder.note_change(image)
            self.containment.attempt("adjustment", [image], partial(self.adjuster.note_change, image), None)

    def _note_moved(self, moved: list[int]) -> None:
        if moved:
            self._unchecked |= {other for other in moved if other not in self.scene.pending}
            self.scene.unrefined |= set(moved)
            self._reviewer.note_moved(moved)
            self._registrar.consider(moved)
            self._registrar.consider_neighbours(moved)
            self._registrar.forget_failures()

    def _note_rebuilt(self, images: list[int]) -> None:
        """What failed under the old poses and lenses may succeed now."""
        self.events["rebuilds"] += 1
        self._look_again(images)
        self._advance(sure=True)

    def _look_again(self, images: Collection[int]) -> None:
        if not images:
            return
        self.scene.unrefined.update(images)
        self._unchecked.update(image for image in images if image not in self.scene.pending)
        self._consider(self.scene.pending.keys() & images)
        self._registrar.consider_neighbours(images)
        self._registrar.forget_failures()
        self.initialiser.forget_failures()

    def _exclude_mirrored(self) -> Iterator[None]:
        """Take mirrored photos out, and review what they may have bent."""
        while self.background.busy:
            yield
        if changed := self.containment.attempt("mirrors", self.scene.pairs, self._mirrors.examine, set[int]()):
            self._drop_unsupported(images := sorted(changed))
            self._reviewer.reopen(images)
            self._look_again(images)
            self.advance_tentatively()

    def _unfold(self) -> Iterator[None]:
        """Cut the models that twins have folded, and let their parts find each other again."""
        for _ in range(_UNFOLDINGS if self.options.loops.enabled else 0):
            while self.background.busy:
                yield
            if not (images := self._unfolder.unfold()):
                return
            self._drop_unsupported(images)
            self._reviewer.note_moved(images)
            self._look_again(images)
            if (image := strongest_contact(self.scene, images)) is not None:  # a weak link may bend the parts
                self._check(image, sure=True)
            self._advance(sure=True)
            self.advance_tentatively()

    def _review(self) -> Iterator[None]:
        """A live stream may keep asking for more, so there are at most as many reviews as there could be models."""
        for _ in range(1 + len(self.scene.pairs) // 3):
            while self.background.busy:
                yield
            if not self._reviewer.review_next(final=True):
                return
        while self.background.busy:
            yield

    def _refine(self, model: int) -> Iterator[None]:
        scene = self.scene
        before, region = scene.images(model), region_to_refine(scene, model, self.options)
        scene.unrefined.difference_update(before.tolist())
        refining = refine(scene, model, region, self.adjuster, self.options)
        yield from self.containment.attempt_stepwise("adjustment", before, refining)
        if model in scene.models:
            refined = images_within(scene, model, region)
            scene.update_model(model, refined=np.array_equal(before, scene.images(model)))
            scene.posed |= set(refined.tolist())
            self._followers.note_refined(model)
            self._unfolder.note_refined()
            self._drop_unsupported(refined)

    def _drop_unsupported(self, images: Iterable[int]) -> None:
        """A pose that too few points hold up any more is not a measurement."""
        scene = self.scene
        for image in map(int, images):
            if image not in scene.pending and len(scene.observed(image)) < self.options.registration.min_inliers:
                scene.unregister(image)
