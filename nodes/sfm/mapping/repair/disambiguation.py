"""Find a model that has collapsed two duplicate structures onto one another, and split it between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from covimap.nodes.sfm.diagnostics.background_features import REGION_IMAGES
from covimap.nodes.sfm.diagnostics.conflicts import Conflicts, compare, total
from covimap.nodes.sfm.diagnostics.options import RIVALS
from covimap.nodes.sfm.diagnostics.pairs import ImagePairs
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.calibration.sharing import in_a_crowd
from covimap.nodes.sfm.mapping.repair.constraint import Sim3Constraint, estimate_constraint
from covimap.nodes.sfm.mapping.repair.merging import merge_models, rejoin
from covimap.nodes.sfm.mapping.repair.partition import Claims, Partition
from covimap.nodes.sfm.mapping.repair.repair import Edit, Repair
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.regions import region_around
from covimap.nodes.sfm.scene.triangulation import drop_points

# Bounds on the work.
_SPLITS = 4  # of one model at a pause, each of which parts two duplicates
_SEARCHED = 4  # other images for a new one; once a collapse is suspected, also twice as many that share most with it
_CLOSEST = 5  # pairs between two sides
_COMPARED_RIVALS = 8
_BACKGROUND_IMAGES = 32  # whose backgrounds are all matched with each other
_STRIDE = 4
_LAST = 1e-3  # a weight that lets all other claims go first

Sides = tuple[set[int], set[int]]


@dataclass(frozen=True)
class DisambiguationLimits:
    near: float = 0.5  # of an image's depth; from farther off, its points turn too far to be missed
    min_missing_share: float = 0.25  # of the cells that the most conflicting pair misses, for a pair to part the sides
    max_overruled: float = 0.25  # of the weight of the claims that part the sides
    min_duplicate_share: float = 0.25  # of a pair's shared points, for the pair to lie on the duplicate


class Disambiguation(Repair):
    """There are two signs of a collapse: images that share points and conflict, and a strong unexplained pair.

    The images are then partitioned into two sides, which cannot both stand where they do. The pairs that tie the sides
    together on the duplicate are withheld and the model is split, so that what pairs remain can join the parts again.
    """

    step = "twins"

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self._changed = self.scene.changes.cursor(self.step, Change.REGISTERED | Change.CONNECTED | Change.REPAIRED)
        self._agreeing: dict[int, set[int]] = self.scene.changes.memo(until=Change.REESTIMATED | Change.UNREGISTERED)

    def rounds(self) -> int:
        return _SPLITS

    def check_changes(self, *, paused: bool) -> Iterator[Edit]:
        if not (paused and self.options.loops.enabled):
            return
        self.space.background_features.refresh()
        for model, changed in self.scene.by_model(self._changed.take()).items():
            search = _Search(self.space, model, DisambiguationLimits(), self._agreeing)
            if edit := self.space.containment.attempt(self.step, search.images, partial(search.run, changed), None):
                yield edit
            elif search.has_unexplained_pair and not self.scene.models[model].refined:
                self._changed.add(changed)  # a collapse bends a model, which blurs the evidence until it is refined


class _Search:
    """The search of one model, as it stands, for a collapse.

    `agreeing` holds, by both their images, the pairs that earlier searches found to miss next to nothing.
    """

    def __init__(
        self, space: Workspace, model: int, limits: DisambiguationLimits, agreeing: dict[int, set[int]]
    ) -> None:
        self._agreeing = agreeing
        self.images, self.has_unexplained_pair = space.scene.images(model).tolist(), False
        self._scene, self._diagnostics, self._options = space.scene, space.diagnostics, space.options
        self._background, self._limits = space.background_features, limits
        self._features = lru_cache(REGION_IMAGES)(space.diagnostics.features)
        self._tied = cache(space.diagnostics.are_tied)
        self._conflicts: dict[tuple[int, int], Conflicts] = {}

    def run(self, changed: list[int]) -> Edit | None:
        scene, refuted, rival = self._scene, self._refuted(changed), self._rival(changed)
        if not refuted and rival is None:
            return None
        pairs = self._pairs()
        asking = [] if rival is None else self._asking_for(rival, pairs)
        if rival is not None and self._is_one_odd_photo(asking):
            if not refuted:
                return None
            rival, asking = None, []
        if rival is not None and self._is_false(rival, asking):
            if not refuted:
                return self._withholding(asking)
            rival, asking = None, []

        seeds = {*(rival.pairs[0] if rival else ()), *(image for pair in refuted for image in pair)}
        region = region_around(seeds, scene.edges, REGION_IMAGES).tolist()
        claims: Claims = {}
        if rival is not None:
            claims = self._background_claims(region_around(seeds, scene.edges, _BACKGROUND_IMAGES).tolist(), rival)
        fitting_rival = {pair for pair, weight in claims.items() if weight <= -RIVALS.min_support}
        refuted = self._decisive(self._refuted(region, widely=self.has_unexplained_pair))
        claims |= {pair: -RIVALS.matches_per_cell * self._conflicts[pair].missing for pair in refuted}
        partition = Partition(self.images)
        partition.add({pair: 1 for pair in pairs if scene.is_tracked(*pair)})
        partition.add(claims)
        if self._is_inconsistent(partition, claims):
            return None
        proven = max(partition.groups(), key=lambda group: (min(map(len, group)), max(map(len, group))))
        partition.add({pair: scene.inlier_count(*pair) for pair in pairs if self._tied(*pair)})
        first = partition.of(min(proven[0]))[0]
        across = [(i, j) for i, j in pairs if (i in first) != (j in first) and self._tied(i, j)]

        # The duplicate is the points that both sides are proven to see. Without such points there is no collapse.
        duplicate = np.intersect1d(scene.points(sorted(proven[0])), scene.points(sorted(proven[1])))
        collapsed = len(duplicate) >= self._options.registration.min_inliers
        collapsed = collapsed and (rival is not None or self._differ_abruptly(across))
        # Where the evidence puts two images on one side, their pair that asks for the rival matches the duplicates.
        vouched = Partition(self.images)
        vouched.add({pair: weight for pair, weight in claims.items() if collapsed or abs(weight) >= RIVALS.min_support})
        false = [pair for pair in asking if vouched.are_together(*pair)]
        if not collapsed:
            return self._withholding(false)
        shared = {pair: self._diagnostics.shared_points(*pair) for pair in across if pair not in fitting_rival}
        on_duplicate = [pair for pair, points in shared.items() if self._lie_on(points[:, None], duplicate)]
        undecided = self._undecided(proven, on_duplicate)

        def split(space: Workspace) -> list[int]:
            _withhold(false, space)
            self._restore_across(first, duplicate)
            for i, j in filter(undecided.isdisjoint, on_duplicate):
                scene.withhold_pair(i, j)
            remaining = list(filter(undecided.isdisjoint, self._pairs()))
            if not (rival and fitting_rival and self._move_apart(space, remaining, first, undecided, rival)):
                self._split(remaining, first)
                if rival:  # the pairs on the duplicate may be stronger, and would bring the collapse back
                    rejoin(space, rival, sure=True)
            return self.images

        disputed = sorted(refuted, key=lambda pair: -self._conflicts[pair].conflicting)
        return Edit("twins", ids(self.images), split, disputed=disputed, splits=True)

    def _pairs(self) -> ImagePairs:
        return [(i, j) for i in self.images for j in self._scene.neighbours(i, self._scene.model_of(i)) if j < i]

    def _withholding(self, pairs: ImagePairs) -> Edit | None:
        return Edit("twins", np.unique(pairs), partial(_withhold, pairs), splits=True) if pairs else None

    def _refuted(self, images: list[int], *, widely: bool = False) -> ImagePairs:
        """Compare each photo with those that share fewest points with it for how near they stand.

        Return all the pairs so far whose conflicts refute their poses. Tracked frames need no such test.
        """
        scene, reach = self._scene, self._limits.near
        for image in (image for image in images if not scene.arrays.tracked[image]):
            others, shared = scene.covisible(image, _STRIDE)
            gaps = np.linalg.norm(centres(scene.arrays.pose[others]) - scene.centre(image), axis=1) / scene.depth(image)
            enough = shared * _STRIDE >= self._options.registration.sure_inliers
            near = np.flatnonzero(enough & (gaps < reach))
            chosen = others[near[np.argsort(shared[near] * (gaps[near] + reach / 3), kind="stable")[:_SEARCHED]]]
            for other in [*chosen.tolist(), *others[enough][: 2 * _SEARCHED * widely].tolist()]:
                later, earlier = pair = max(image, other), min(image, other)
                agreed = earlier in self._agreeing.get(later, ()) and later in self._agreeing.get(earlier, ())
                if pair not in self._conflicts and not agreed:
                    self._conflicts[pair] = compare(self._features(image), self._features(other))
                    if self._conflicts[pair].missing < RIVALS.min_missing_cells:
                        self._agreeing.setdefault(later, set()).add(earlier)
                        self._agreeing.setdefault(earlier, set()).add(later)
        return [pair for pair, conflicts in self._conflicts.items() if conflicts.refutes]

    def _decisive(self, refuted: ImagePairs) -> ImagePairs:
        """Leave out the pairs that miss far less than the worst. Other light and passers-by refute a few true ones."""
        most = max((self._conflicts[pair].missing for pair in refuted), default=0)
        return [pair for pair in refuted if self._conflicts[pair].missing >= self._limits.min_missing_share * most]

    def _differ_abruptly(self, across: ImagePairs) -> bool:
        """Return whether even the best pairs between two sides conflict. Gloss and light change by degrees."""
        closest = sorted(across, key=lambda pair: -self._scene.inlier_count(*pair))[:_CLOSEST]
        return 2 * sum(compare(self._features(i), self._features(j)).refutes for i, j in closest) > len(closest)

    def _rival(self, images: list[int]) -> Sim3Constraint | None:
        """Return the constraint of the strongest pair that neither the model nor its drift explains."""
        scene, strong = self._scene, []
        for image in images:
            edges = scene.edges(image)
            best = max((count for _, count in edges), default=0)
            least = max(self._options.registration.sure_inliers, RIVALS.min_share * best)
            strong += [(image, other) for other, count in edges if count >= least]
        pairs = self._diagnostics.disagreeing(strong)
        self.has_unexplained_pair = bool(pairs)
        for pair in sorted(pairs, key=lambda pair: -scene.inlier_count(*pair))[:_SEARCHED]:
            rival = estimate_constraint(scene, [pair], self._options)
            if rival and not self._diagnostics.could_be_drift(*pair, rival.far_from_near):
                return rival
        return None

    def _asking_for(self, rival: Sim3Constraint, pairs: ImagePairs) -> ImagePairs:
        """Return the pairs that fit the rival better than the model, strongest first, with the image to move first."""
        scene, asking = self._scene, []
        for pair in pairs:
            if not scene.is_tracked(*pair) and not self._tied(*pair):
                asking += [ends for ends in (pair, pair[::-1]) if self._explains(rival, *ends)][:1]
        return sorted(asking, key=lambda pair: -scene.inlier_count(*pair))

    def _meeting(self, near: int, far: int, rival: Sim3Constraint | None = None) -> np.ndarray:
        """Return which of the pair's rays meet, with the near image as it stands or else moved by the rival."""
        pose = self._scene.arrays.pose[near]
        pose = pose if rival is None else rival.far_from_near.poses(pose)
        return self._diagnostics.rays_meet(*self._scene.matches(near, far), pose, RIVALS.constraint_error_deg)

    def _explains(self, rival: Sim3Constraint, near: int, far: int) -> bool:
        return bool(self._meeting(near, far, rival).mean() > max(0.5, self._meeting(near, far).mean()))

    def _is_one_odd_photo(self, asking: ImagePairs) -> bool:
        """Return whether all these pairs have one stranger's photo in common, which may be stitched or a collage."""
        common = ids(set.intersection(*map(set, asking))) if asking else ids([])
        return bool(in_a_crowd(self._scene, self._scene.arrays.camera[common]).any())

    def _is_false(self, rival: Sim3Constraint, asking: ImagePairs) -> bool:
        moved = ((self._features(i).moved(rival.far_from_near), self._features(j)) for i, j in asking)
        found = [compare(*both) for both, _ in zip(moved, range(_COMPARED_RIVALS), strict=False)]
        return total(found).refutes or sum(conflicts.refutes for conflicts in found) > 1

    def _background_claims(self, images: list[int], rival: Sim3Constraint) -> Claims:
        """Two images are on one side if their backgrounds match as they stand, and on two if one must move first."""
        claims: Claims = {}
        poses, support = self._scene.arrays.pose, self._background.support
        moved = {image: rival.far_from_near.poses(poses[image]) for image in images}
        for j, i in combinations(images, 2):
            lead = support(i, poses[i], j) - max(support(i, moved[i], j), support(j, moved[j], i))
            if abs(lead) >= RIVALS.min_support:
                claims[i, j] = lead * (_LAST if self._background.match_well(i, j) else 1)
        return claims

    def _is_inconsistent(self, partition: Partition, claims: Claims) -> bool:
        """The ends of an open loop also ask for a constraint, but the path round it puts them on one side."""
        heeded = {pair: partition.are_together(*pair) == (weight > 0) for pair, weight in claims.items()}
        parting = -sum(weight for pair, weight in claims.items() if heeded[pair] and weight < 0)
        overruled = sum(abs(weight) for pair, weight in claims.items() if not heeded[pair])
        return overruled > max(self._limits.max_overruled * parting, RIVALS.min_support)

    def _lie_on(self, points: np.ndarray, duplicate: np.ndarray) -> bool:
        """Return whether enough matches, by their `points` (n, sides), lie on the duplicate."""
        return bool(np.isin(points, duplicate).any(axis=1).mean() >= self._limits.min_duplicate_share)

    def _restore_across(self, first: set[int], duplicate: np.ndarray) -> None:
        """A withheld pair between the sides that is off the duplicate was refuted by the collapse, and may be true."""
        scene, a = self._scene, self._scene.arrays
        for image in sorted(first.intersection(scene.withheld)):
            for other in sorted(set(scene.withheld.get(image, ())).intersection(self.images) - first):
                if not self._lie_on(a.point[scene.withheld[image][other] + a.first[[image, other]]], duplicate):
                    scene.restore_pair(image, other)

    def _undecided(self, proven: Sides, on_duplicate: ImagePairs) -> set[int]:
        """Return the images of which nothing is proven, and which are tied about as well to either side."""
        scene = self._scene
        return {
            image
            for pair in on_duplicate
            for image in set(pair).difference(*proven)
            if 2 * scene.inlier_count(*pair) >= scene.inlier_count(image, scene.neighbours(image)[0])
        }

    def _move_apart(
        self, space: Workspace, pairs: ImagePairs, first: set[int], undecided: set[int], rival: Sim3Constraint
    ) -> bool:
        """Move one side by the rival, and return whether that was possible.

        Matching skips neighbours that share a duplicate's tracks, so the pairs that remain between the sides may be
        too few to give that constraint again.
        """
        scene, decided = self._scene, set(self.images) - undecided
        across = [(i, j) if i in first else (j, i) for i, j in pairs if (i in first) != (j in first)]
        ways = [[pair for pair in way if self._explains(rival, *pair)] for way in (across, [p[::-1] for p in across])]
        joining = max(ways, key=lambda way: sum(scene.inlier_count(*pair) for pair in way))
        if not joining or min(len(decided & first), len(decided - first)) < 2:
            return False
        joining.sort(key=lambda pair: -scene.inlier_count(*pair))
        own, others = np.hstack([np.array(scene.matches(*pair))[:, self._meeting(*pair, rival)] for pair in joining])
        for image in sorted(undecided):
            scene.unregister(image)
        scene.split_model(ids(sorted(decided - first)))
        merge_models(Sim3Constraint(rival.far_from_near, joining, ids(own), ids(others)), space)
        return True

    def _split(self, pairs: ImagePairs, first: set[int]) -> None:
        parts = DisjointSet(self.images)
        for i, j in pairs:
            if (i in first) == (j in first) and self._tied(i, j):
                parts.merge(i, j)
        for part in sorted(map(sorted, parts.subsets()), key=lambda part: (len(part), part))[:-1]:
            if part[0] not in self._scene.pending:
                self._scene.split_model(ids(part))


def _withhold(pairs: ImagePairs, space: Workspace) -> list[int]:
    """Withhold false pairs, and drop the points that they have made where rays to two duplicates cross in mid-air."""
    for pair in pairs:
        drop_points(space.scene, space.diagnostics.shared_points(*pair))
        space.scene.withhold_pair(*pair)
    return sorted({image for pair in pairs for image in pair})
