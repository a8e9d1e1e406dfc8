"""What the rest of the picture says of poses, beside the matches that gave them."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from covimap.nodes.sfm.diagnostics.conflicts import Conflicts, PosedFeatures, compare, total, tree_of
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.descriptor_matching import mutual_matches
from covimap.nodes.sfm.geometry.estimators.relative_pose import off_plane
from covimap.nodes.sfm.geometry.transforms import Similarity, centres, unit
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

Descriptors = Callable[[int], np.ndarray]  # an image's, (n, d) uint8
Pairs = list[tuple[int, int]]

REGION_IMAGES = 64  # that are heard on one question
MIN_SUPPORT = 6  # matches of a pair's rest; chance lets about two fit
RIVAL_SHARE = 0.2  # of an image's best pair, for another to be a rival to it
_MAIN_VIEWS = 4  # of a feature or a point of the main subject
_AROUND = 12  # features, of which at most one may be of the main subject
_OUTLINING_PARTNERS = 8
_REST_FEATURES = 1024
_MAX_ERROR_DEG = 0.25  # a fold bends the model a little
_MIN_MISSING = 5  # cells; true pairs miss a few
_MATCHES_PER_CELL = 3  # as many as a cell must miss
_HEARD_PAIRS = 3


def no_descriptors(image: int) -> np.ndarray:
    return np.zeros((0, 0), np.uint8)


def surroundings(images: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    """These images and the nearest others, up to a region's size."""
    queue, region = deque(sorted(images)), set[int]()
    while queue and len(region) < REGION_IMAGES:
        if (image := queue.popleft()) not in region:
            region.add(image)
            queue.extend(neighbours(image))
    return region


class Witness:
    """Speaks against poses by points that are missed, and for them by matches of the *rest* of two pictures.

    The rest is what lies beside the main subject, which many images see. Matching keeps one geometry for a pair, which
    among twins is the twin's, and seldom tries pairs that share only their background. So the rest is matched here,
    when there is a doubt.
    """

    def __init__(self, scene: Reconstruction, descriptors: Descriptors) -> None:
        self._scene, self._descriptors = scene, descriptors
        self._rest = lru_cache(2 * REGION_IMAGES)(self._find_rest)
        self._matched = lru_cache(REGION_IMAGES**2)(self._match_rests)

    def view(self, image: int) -> PosedFeatures:
        a = self._scene.arrays
        rows, size = slice(a.first[image], a.end[image]), a.size[a.camera[image]]
        pose, intrinsics, points = a.pose[image].copy(), self._scene.intrinsics(image), a.point[rows].copy()
        return PosedFeatures(pose, intrinsics, size, a.xy[rows], points, a.xyz[points], self._descriptors(image))

    def against(self, views: dict[int, PosedFeatures], pairs: Pairs) -> list[Conflicts]:
        """Of the first few pairs, each of an image as these `views` have it and one as it stands."""
        return [compare(views[near], self.view(far)) for near, far in pairs[:_HEARD_PAIRS]]

    def moved(self, pairs: Pairs, far_from_near: Similarity) -> dict[int, PosedFeatures]:
        return {near: self.view(near).moved(far_from_near) for near, _ in pairs[:_HEARD_PAIRS]}

    def refutes(self, pairs: Pairs, far_from_near: Similarity | None = None) -> bool:
        """Whether the pairs' images conflict, with the first of each moved by a link or else as they stand."""
        if far_from_near is None:
            return total(compare(*map(self.view, pair)) for pair in pairs[:_HEARD_PAIRS]).refutes
        return total(self.against(self.moved(pairs, far_from_near), pairs)).refutes

    def favour(self, views: dict[int, PosedFeatures], pairs: Pairs) -> int:
        """Likewise, what speaks for the views less what speaks against them, in matches."""
        scene, model = self._scene, self._scene.model_of(pairs[0][1])
        others = surroundings([far for _, far in pairs], lambda image: scene.neighbours(image, model)) - views.keys()
        support = []
        for image, view in views.items():
            unused = ~view.near(view.xy, view.xy[view.located])  # what gave the pose says nothing more of it
            weak = (other for other in sorted(others) if not self.is_strong(image, other))
            support += [self.support(image, view.cam_from_world, other, unused) for other in weak]
        missing = (evidence.missing for evidence in self.against(views, pairs))
        return sum(n for n in support if n >= MIN_SUPPORT) - _MATCHES_PER_CELL * sum(
            n for n in missing if n >= _MIN_MISSING
        )

    def is_strong(self, first: int, second: int) -> bool:
        """Whether two images match well. What their rests add may then be the fringe of a twin."""
        scene = self._scene
        count = (
            scene.inlier_count(first, second)
            if second in scene.pairs[first]
            else len(scene.withheld.get(first, {}).get(second, ()))
        )
        best = (
            max((scene.inlier_count(image, other) for other in scene.pairs[image]), default=0)
            for image in (first, second)
        )
        return count > 0 and count >= RIVAL_SHARE * max(best)

    def support(self, image: int, cam_from_world: np.ndarray, other: int, among: np.ndarray | None = None) -> int:
        """How many matches of the two images' rests fit, with the first at this pose, `among` its flagged features."""
        later, earlier = max(image, other), min(image, other)
        rows = self._matched(later, earlier)
        rows = rows[self.rest(later)[rows[:, 0]] & self.rest(earlier)[rows[:, 1]]]
        if among is not None:
            rows = rows[among[rows[:, int(image != later)]]]
        if len(rows) < MIN_SUPPORT:
            return 0
        own, others = (rows + self._scene.arrays.first[[later, earlier]]).T[:: 1 if image == later else -1]
        return int(self.fit(own, others, cam_from_world).sum())

    def fit(
        self, own: np.ndarray, others: np.ndarray, cam_from_world: np.ndarray, max_error_deg: float = _MAX_ERROR_DEG
    ) -> np.ndarray:
        """Which matches have rays that meet in front, if the image of the `own` features is at this pose."""
        scene, limit = self._scene, np.radians(max_error_deg)
        pose = scene.arrays.pose[scene.arrays.image[others[0]]]
        a, b = scene.bearings(own) @ cam_from_world[:, :3], scene.bearings(others) @ pose[:, :3]
        baseline = unit(centres(pose) - centres(cam_from_world))
        along_a, along_b = a @ baseline, b @ baseline
        in_front = (along_a - along_b >= -limit) & (np.einsum("ij,ij->i", a, b) > along_a * along_b)
        return in_front & (np.abs(off_plane(baseline, a, b)) <= limit)

    def rest(self, image: int) -> np.ndarray:
        """By described feature, whether it lies beside the image's main subject."""
        return self._rest(image, len(self._scene.pairs[image]), self._scene.model_of(image))

    def look_afresh(self) -> None:
        """The main subjects have grown since they were found."""
        self._rest.cache_clear()

    def _find_rest(self, image: int, _pairs: int, model: int) -> np.ndarray:
        scene, a, view = self._scene, self._scene.arrays, self.view(image)
        xy = view.xy[: len(view.descriptors)]
        if len(xy) < _AROUND:
            return np.zeros(len(xy), bool)
        matched = [scene.matches(image, other)[0] - a.first[image] for other in scene.pairs[image]]
        matched += [rows[:, 0] for rows in scene.withheld.get(image, {}).values()]
        main = np.bincount(np.concatenate([np.arange(0), *matched]), minlength=len(xy))[: len(xy)] + 1 >= _MAIN_VIEWS
        rest = ~main
        rest[rest] = main[tree_of(xy).query(xy[rest], _AROUND)[1]].sum(axis=1) <= 1
        if model >= 0:  # a face seen at a slant matches little but its twin; others' points show where it is
            points = scene.points(scene.neighbours(image, model)[:_OUTLINING_PARTNERS])
            rays = a.xyz[points[a.length[points] >= _MAIN_VIEWS]] - view.centre
            outline = pixels(view.intrinsics, rays @ view.cam_from_world[:, :3].T)
            rest &= ~view.near(xy, outline[((outline > 0) & (outline < view.size)).all(axis=1)], reach=1)
        return rest

    def _match_rests(self, first: int, second: int) -> np.ndarray:
        own, others = (np.flatnonzero(self.rest(image))[:_REST_FEATURES] for image in (first, second))
        rows, columns = mutual_matches(self._descriptors(first)[own], self._descriptors(second)[others])
        return np.column_stack([own[rows], others[columns]])
