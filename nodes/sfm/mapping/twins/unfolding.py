"""Find a model that has laid two twins on one another, and cut it apart."""

from collections import defaultdict
from functools import cache, lru_cache, partial
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from covimap.nodes.sfm.diagnostics.conflicts import Conflicts, compare, total
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.containment import Containment
from covimap.nodes.sfm.mapping.loops.correction import could_be_drift
from covimap.nodes.sfm.mapping.loops.detection import are_tied, disagree
from covimap.nodes.sfm.mapping.loops.link import Sim3Constraint, estimate_constraint
from covimap.nodes.sfm.mapping.loops.merging import merge_models
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.twins.sides import Claims, Sides
from covimap.nodes.sfm.mapping.twins.witness import (
    MIN_SUPPORT,
    REGION_IMAGES,
    RIVAL_SHARE,
    Pairs,
    Witness,
    surroundings,
)
from covimap.nodes.sfm.scene.checkpoint import protect
from covimap.nodes.sfm.scene.dropping import drop_points
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_SEARCHED = 4  # other images for a new one; once a fold is suspected, also twice as many that share most with it
_NEAR = 0.5  # of an image's depth; from farther off, its points turn too far to be missed
_STRIDE = 4
_LAST = 1e-3  # a weight that lets all other claims go first
_LINK_ERROR_DEG = 1.0  # far from the pair that gave it
_MAX_OVERRULED = 0.25  # of the weight of the claims that part the sides
_CLOSEST = 5  # pairs between two sides
_HEARD_RIVALS = 8
_MATCHES_PER_CELL = 3
_TWIN_SHARE = 0.25  # of a pair's shared points


class Unfolder:
    """Two signs start an inquiry: images that share points and conflict, and a strong pair that is unexplained.

    The inquiry sorts the images into two sides, which cannot both stand where they do. The pairs that tie the sides
    together on the twin are withheld and the model is split, so that what pairs remain can join the parts again.
    """

    def __init__(
        self, scene: Reconstruction, witness: Witness, containment: Containment, options: MappingOptions
    ) -> None:
        self._scene, self._witness, self._containment, self._options = scene, witness, containment, options
        self._fresh: set[int] = set()
        self._doubted: set[int] = set()  # whose inquiry decided nothing
        self._retried: set[int] = set()
        self._resumed = False

    def note_change(self, image: int) -> None:
        self._fresh.add(image)

    def forget(self, image: int) -> None:
        self._fresh.discard(image)
        self._doubted.discard(image)

    def note_refined(self) -> None:
        """A fold bends a model, which blurs the evidence. So a doubt gets one more inquiry when that is at its best."""
        self._retried |= self._doubted
        self._fresh |= self._doubted
        self._doubted = set()

    def unfold(self) -> list[int]:
        """Search the images that have changed. Returns those of the models that have changed."""
        scene, by_model = self._scene, defaultdict[int, list[int]](list)
        if not self._resumed:
            self._fresh.update(image for image in scene.pairs if image >= scene.settled)
        for image in sorted(self._fresh - scene.pending.keys()):
            by_model[scene.model_of(image)].append(image)
        self._fresh, self._resumed = set(), True
        self._witness.look_afresh()
        changed = []
        for model, fresh in by_model.items():
            inquiry = _Inquiry(scene, self._witness, self._options)
            images = self._containment.attempt("twins", scene.images(model), partial(inquiry.hold, fresh), list[int]())
            changed += images
            if inquiry.had_cause and not images:
                self._doubted |= set(fresh) - self._retried
        self._retried = set()
        return changed


class _Inquiry:
    """Into one model, as it stands."""

    def __init__(self, scene: Reconstruction, witness: Witness, options: MappingOptions) -> None:
        self._scene, self._witness, self._options = scene, witness, options
        self.had_cause = False  # a strong pair is unexplained
        self._view = lru_cache(REGION_IMAGES)(witness.view)
        self._evidence: dict[tuple[int, int], Conflicts] = {}
        self._tied = cache(lambda first, second: are_tied(scene, first, second, options.loops))

    def hold(self, fresh: list[int]) -> list[int]:
        """Returns the images to look at again."""
        scene, model = self._scene, self._scene.model_of(fresh[0])
        refuted, link = self._refuted(fresh), self._rival(fresh)
        if not refuted and link is None:
            return []
        protect(scene, [model])
        images = scene.images(model).tolist()
        pairs = [(i, j) for i in images for j in scene.neighbours(i, model) if j < i]
        asking = [] if link is None else self._asking_for(link, pairs)
        if link is not None and self._is_false(link, asking):
            if not refuted:
                return self._withhold(asking)
            link, asking = None, []

        seeds = {*(link.pairs[0] if link else ()), *(image for pair in refuted for image in pair)}
        region = sorted(surroundings(seeds, lambda image: scene.neighbours(image, model)))
        claims = {} if link is None else self._claims_of_rest(region, link)
        linked = {pair for pair, weight in claims.items() if weight <= -MIN_SUPPORT}  # their rests fit the link
        for pair in self._refuted(region, widely=self.had_cause):
            claims[pair] = -_MATCHES_PER_CELL * self._evidence[pair].missing
        sides = Sides(images)
        sides.hear({pair: 1 for pair in pairs if scene.is_tracked(*pair)})
        sides.hear(claims)
        if _is_inconsistent(sides, claims):
            return []
        proven = max(sides.groups(), key=lambda group: (min(map(len, group)), max(map(len, group))))
        sides.hear({pair: scene.inlier_count(*pair) for pair in pairs if self._tied(*pair)})
        first = sides.of(min(proven[0]))[0]
        if link is None and not self._differ_abruptly([(i, j) for i, j in pairs if (i in first) != (j in first)]):
            return []

        on_twin = self._on_twin(proven, first, [pair for pair in pairs if pair not in linked])
        # Where the evidence puts two images on one side, their pair that asks for the link matches twin with twin.
        vouched = Sides(images)
        vouched.hear(
            {pair: weight for pair, weight in claims.items() if on_twin is not None or abs(weight) >= MIN_SUPPORT}
        )
        false = [(i, j) for i, j in asking if vouched.are_together(i, j)]
        changed = self._withhold(false)
        if on_twin is None:
            return changed
        self._restore_across(images, proven, first)
        undecided = self._undecided(proven, on_twin)
        for pair in filter(undecided.isdisjoint, on_twin):
            scene.withhold_pair(*pair)
        pairs = [(i, j) for i in images for j in scene.neighbours(i, model) if j < i and undecided.isdisjoint((i, j))]
        if not (link and linked and self._move_apart(images, pairs, first, undecided, link)):
            self._cut(images, pairs, first)
            if link:
                self._rejoin(link)
        return images

    def _refuted(self, images: list[int], *, widely: bool = False) -> Pairs:
        """So far, with those of each photo and the images that share fewest points with it for how near they stand.

        Tracks vouch for frames.
        """
        scene = self._scene
        for image in (image for image in images if not scene.arrays.tracked[image]):
            others, shared = scene.covisible(image, _STRIDE)
            gaps = np.linalg.norm(centres(scene.arrays.pose[others]) - scene.centre(image), axis=1) / scene.depth(image)
            enough = shared * _STRIDE >= self._options.registration.sure_inliers
            near = np.flatnonzero(enough & (gaps < _NEAR))
            chosen = others[near[np.argsort(shared[near] * (gaps[near] + _NEAR / 3), kind="stable")[:_SEARCHED]]]
            for other in [*chosen.tolist(), *others[enough][: 2 * _SEARCHED * widely].tolist()]:
                if (pair := (max(image, other), min(image, other))) not in self._evidence:
                    self._evidence[pair] = compare(self._view(image), self._view(other))
        return [pair for pair, evidence in self._evidence.items() if evidence.refutes]

    def _differ_abruptly(self, across: Pairs) -> bool:
        """Whether even the best pairs between two sides conflict. Gloss and light change by degrees."""
        closest = sorted((p for p in across if self._tied(*p)), key=lambda p: -self._scene.inlier_count(*p))[:_CLOSEST]
        return 2 * sum(compare(self._view(i), self._view(j)).refutes for i, j in closest) > len(closest)

    def _rival(self, images: list[int]) -> Sim3Constraint | None:
        """The link of the strongest pair that neither the model nor its drift explains."""
        scene, options, pairs = self._scene, self._options, []
        for image in images:
            neighbours = scene.neighbours(image, scene.model_of(image))
            for other in neighbours:
                least = max(options.registration.sure_inliers, RIVAL_SHARE * scene.inlier_count(image, neighbours[0]))
                if scene.inlier_count(image, other) >= least and disagree(scene, image, other, options.loops):
                    pairs.append((image, other))
        self.had_cause |= bool(pairs)
        for pair in sorted(pairs, key=lambda pair: -scene.inlier_count(*pair))[:_SEARCHED]:
            link = estimate_constraint(scene, [pair], options)
            if link and not could_be_drift(scene, link, options.loops):
                return link
        return None

    def _asking_for(self, link: Sim3Constraint, pairs: Pairs) -> Pairs:
        """The pairs that fit the link better than the model, strongest first, each with the image to be moved first."""
        scene, asking = self._scene, []
        for pair in pairs:
            if not scene.is_tracked(*pair) and not self._tied(*pair):
                asking += [ends for ends in (pair, pair[::-1]) if self._explains(link, *ends)][:1]
        return sorted(asking, key=lambda pair: -scene.inlier_count(*pair))

    def _explains(self, link: Sim3Constraint, near: int, far: int) -> bool:
        pose, (own, others) = self._scene.arrays.pose[near], self._scene.matches(near, far)
        poses = pose, link.far_from_near.poses(pose)
        before, after = (self._witness.fit(own, others, at, _LINK_ERROR_DEG).mean() for at in poses)
        return bool(after > max(0.5, before))

    def _is_false(self, link: Sim3Constraint, asking: Pairs) -> bool:
        evidence = [
            compare(self._view(near).moved(link.far_from_near), self._view(far)) for near, far in asking[:_HEARD_RIVALS]
        ]
        return total(evidence).refutes or sum(found.refutes for found in evidence) > 1

    def _withhold(self, pairs: Pairs) -> list[int]:
        """With the points that they have made in mid-air, where rays to two twins cross. Returns their images."""
        for pair in pairs:
            drop_points(self._scene, self._shared(*pair))
            self._scene.withhold_pair(*pair)
        return sorted({image for pair in pairs for image in pair})

    def _shared(self, first: int, second: int) -> np.ndarray:
        p, q = (self._scene.arrays.point[features] for features in self._scene.matches(first, second))
        return p[(p == q) & (p >= 0)]

    def _claims_of_rest(self, images: list[int], link: Sim3Constraint) -> Claims:
        """Two images are on one side if their rests match as they stand, and on two if the link must move one."""
        claims: Claims = {}
        poses = self._scene.arrays.pose
        moved = {image: link.far_from_near.poses(poses[image]) for image in images}
        for j, i in combinations(images, 2):
            same = self._witness.support(i, poses[i], j)
            opposite = max(self._witness.support(i, moved[i], j), self._witness.support(j, moved[j], i))
            if abs(same - opposite) >= MIN_SUPPORT:
                claims[i, j] = (same - opposite) * (_LAST if self._witness.is_strong(i, j) else 1)
        return claims

    def _on_twin(self, proven: tuple[set[int], set[int]], first: set[int], pairs: Pairs) -> Pairs | None:
        """The pairs that tie the sides by points which both are proven to see. None without such points: no fold."""
        twin = self._twin_points(proven)
        if len(twin) < self._options.registration.min_inliers:
            return None
        across = ((i, j) for i, j in pairs if (i in first) != (j in first) and self._tied(i, j))
        return [pair for pair in across if np.isin(self._shared(*pair), twin).mean() >= _TWIN_SHARE]

    def _restore_across(self, images: list[int], proven: tuple[set[int], set[int]], first: set[int]) -> None:
        """A pair between the sides that is not on the twin was refuted by the fold, and may be the true link."""
        scene, a, twin = self._scene, self._scene.arrays, self._twin_points(proven)
        for image in sorted(first.intersection(scene.withheld)):
            for other in sorted(set(scene.withheld.get(image, ())).intersection(images) - first):
                points = a.point[scene.withheld[image][other] + a.first[[image, other]]]
                if np.isin(points, twin).any(axis=1).mean() < _TWIN_SHARE:
                    scene.restore_pair(image, other)

    def _twin_points(self, proven: tuple[set[int], set[int]]) -> np.ndarray:
        return np.intersect1d(self._scene.points(sorted(proven[0])), self._scene.points(sorted(proven[1])))

    def _undecided(self, proven: tuple[set[int], set[int]], on_twin: Pairs) -> set[int]:
        """Images of which nothing is proven, and which are tied about as well to either side, are to be posed anew."""
        scene = self._scene
        return {
            image
            for pair in on_twin
            for image in set(pair).difference(*proven)
            if 2 * scene.inlier_count(*pair) >= scene.inlier_count(image, scene.neighbours(image)[0])
        }

    def _move_apart(
        self, images: list[int], pairs: Pairs, first: set[int], undecided: set[int], link: Sim3Constraint
    ) -> bool:
        """Move one side by the link. Matching skips neighbours that share a twin's tracks, so the pairs that remain
        between the sides may be too few to give that link again.
        """
        scene, decided = self._scene, set(images) - undecided
        across = [(i, j) if i in first else (j, i) for i, j in pairs if (i in first) != (j in first)]
        ways = [[pair for pair in way if self._explains(link, *pair)] for way in (across, [p[::-1] for p in across])]
        joining = max(ways, key=lambda way: sum(scene.inlier_count(*pair) for pair in way))
        if not joining or min(len(decided & first), len(decided - first)) < 2:
            return False
        joining.sort(key=lambda pair: -scene.inlier_count(*pair))
        matches = []
        for near, far in joining:
            own, others = scene.matches(near, far)
            fits = self._witness.fit(own, others, link.far_from_near.poses(scene.arrays.pose[near]), _LINK_ERROR_DEG)
            matches.append((own[fits], others[fits]))
        for image in sorted(undecided):
            scene.unregister(image)
        scene.split_model(ids(sorted(decided - first)))
        own, others = np.concatenate(matches, axis=1)
        merge_models(scene, Sim3Constraint(link.far_from_near, joining, own, others), self._options)
        return True

    def _cut(self, images: list[int], pairs: Pairs, first: set[int]) -> None:
        parts = DisjointSet(images)
        for i, j in pairs:
            if (i in first) == (j in first) and self._tied(i, j):
                parts.merge(i, j)
        for part in sorted(map(sorted, parts.subsets()), key=lambda part: (len(part), part))[:-1]:
            if part[0] not in self._scene.pending:
                self._scene.split_model(ids(part))

    def _rejoin(self, link: Sim3Constraint) -> None:
        """By the link that was not refuted. The twins' pairs may be stronger, and would bring the fold back."""
        scene, ends = self._scene, [self._scene.model_of(end) for end in link.pairs[0]]
        if min(ends) < 0 or ends[0] == ends[1]:
            return
        pairs = [
            (i, j) for i, j in link.pairs if j in scene.pairs[i] and [scene.model_of(i), scene.model_of(j)] == ends
        ]
        again = estimate_constraint(scene, pairs, self._options) if pairs else None
        if again and again.inliers >= self._options.registration.sure_inliers:
            merge_models(scene, again, self._options)


def _is_inconsistent(sides: Sides, claims: Claims) -> bool:
    """The ends of an open loop also ask for a link, but the way round it puts them on one side."""
    heeded = {pair: sides.are_together(*pair) == (weight > 0) for pair, weight in claims.items()}
    parting = -sum(weight for pair, weight in claims.items() if heeded[pair] and weight < 0)
    overruled = sum(abs(weight) for pair, weight in claims.items() if not heeded[pair])
    return overruled > max(_MAX_OVERRULED * parting, MIN_SUPPORT)
