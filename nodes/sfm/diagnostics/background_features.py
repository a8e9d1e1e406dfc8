"""Tell duplicate structures apart by the background: the features beside the main subject, which many images see.

Matching keeps one geometry for a pair, which for duplicates is that of the duplicate, and seldom tries pairs that
share only their background. So background features are matched here, when there is a doubt.
"""

from functools import lru_cache

import numpy as np

from covimap.nodes.sfm.diagnostics.conflicts import PosedFeatures, compare, tree_of
from covimap.nodes.sfm.diagnostics.diagnostics import COMPARED_PAIRS, Diagnostics
from covimap.nodes.sfm.diagnostics.options import RIVALS
from covimap.nodes.sfm.diagnostics.pairs import ImagePairs
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.descriptor_matching import mutual_matches
from covimap.nodes.sfm.scene.regions import region_around

REGION_IMAGES = 64  # that give evidence on one question
_MAIN_VIEWS = 4  # of a feature or a point of the main subject
_AROUND = 12  # features, of which at most one may be of the main subject
_OUTLINING_NEIGHBOURS = 8
_MATCHED_FEATURES = 1024


class BackgroundFeatures:
    def __init__(self, diagnostics: Diagnostics) -> None:
        self._diagnostics, self._scene = diagnostics, diagnostics.scene
        self._masks = lru_cache(2 * REGION_IMAGES)(self._find_mask)
        self._matches = lru_cache(REGION_IMAGES**2)(self._match)

    def refresh(self) -> None:
        """Find the main subjects anew, since they grow with the map."""
        self._masks.cache_clear()

    def favour(self, placed: dict[int, PosedFeatures], pairs: ImagePairs) -> int:
        """Return the background matches that fit the pairs' first images as `placed`, less what those would miss."""
        scene, support = self._scene, []
        others = region_around({far for _, far in pairs}, scene.edges, REGION_IMAGES).tolist()
        for image, features in placed.items():
            unused = ~features.near(features.xy, features.xy[features.located])  # what gave the pose cannot confirm it
            weak = (other for other in others if other not in placed and not self.match_well(image, other))
            support += [self.support(image, features.cam_from_world, other, unused) for other in weak]
        missing = [compare(placed[i], self._diagnostics.features(j)).missing for i, j in pairs[:COMPARED_PAIRS]]
        against = RIVALS.matches_per_cell * sum(cells for cells in missing if cells >= RIVALS.min_missing_cells)
        return sum(count for count in support if count >= RIVALS.min_support) - against

    def match_well(self, first: int, second: int) -> bool:
        """Return whether two images are a strong pair. Their background may then be the fringe of a duplicate."""
        scene, withheld = self._scene, self._scene.withheld.get(first, {})
        count = scene.inlier_count(first, second) if second in scene.pairs[first] else len(withheld.get(second, ()))
        best = max((scene.inlier_count(i, j) for i in (first, second) for j in scene.pairs[i]), default=0)
        return count > 0 and count >= RIVALS.min_share * best

    def support(self, image: int, cam_from_world: np.ndarray, other: int, among: np.ndarray | None = None) -> int:
        """Return how many background matches fit if `image` is at this pose, `among` its flagged features."""
        later, earlier = max(image, other), min(image, other)
        rows = self._matches(later, earlier)
        rows = rows[self._mask(later)[rows[:, 0]] & self._mask(earlier)[rows[:, 1]]]
        if among is not None:
            rows = rows[among[rows[:, int(image != later)]]]
        if len(rows) < RIVALS.min_support:
            return 0
        own, others = (rows + self._scene.arrays.first[[later, earlier]]).T[:: 1 if image == later else -1]
        return int(self._diagnostics.rays_meet(own, others, cam_from_world).sum())

    def _mask(self, image: int) -> np.ndarray:
        """Return, by described feature, whether it lies beside the image's main subject."""
        return self._masks(image, len(self._scene.pairs[image]), self._scene.model_of(image))

    def _find_mask(self, image: int, _pairs: int, model: int) -> np.ndarray:
        scene, a, view = self._scene, self._scene.arrays, self._diagnostics.features(image)
        xy = view.xy[: len(view.descriptors)]
        if len(xy) < _AROUND:
            return np.zeros(len(xy), bool)
        matched = [scene.matches(image, other)[0] - a.first[image] for other in scene.pairs[image]]
        matched += [rows[:, 0] for rows in scene.withheld.get(image, {}).values()]
        main = np.bincount(np.concatenate([np.arange(0), *matched]), minlength=len(xy))[: len(xy)] + 1 >= _MAIN_VIEWS
        mask = ~main
        mask[mask] = main[tree_of(xy).query(xy[mask], _AROUND)[1]].sum(axis=1) <= 1
        if model >= 0:  # a face seen at a slant matches little but its duplicate; others' points show where it is
            points = scene.points(scene.neighbours(image, model)[:_OUTLINING_NEIGHBOURS])
            rays = a.xyz[points[a.length[points] >= _MAIN_VIEWS]] - view.centre
            outline = pixels(view.intrinsics, rays @ view.cam_from_world[:, :3].T)
            mask &= ~view.near(xy, outline[((outline > 0) & (outline < view.size)).all(axis=1)], reach=1)
        return mask

    def _match(self, first: int, second: int) -> np.ndarray:
        descriptors = self._diagnostics.descriptors
        own, others = (np.flatnonzero(self._mask(image))[:_MATCHED_FEATURES] for image in (first, second))
        rows, columns = mutual_matches(descriptors(first)[own], descriptors(second)[others])
        return np.column_stack([own[rows], others[columns]])


def choose_place(favours: list[int], inliers: list[int], features: list[np.ndarray], same_share: float) -> int | None:
    """Return which of two places is true: by the background, or else by the best pair of each.

    Return None if nothing tells them apart and `same_share` of the weaker one's `features` fit both.
    """
    if abs(favours[0] - favours[1]) >= RIVALS.min_support:
        return int(favours[1] > favours[0])
    if max(inliers) >= RIVALS.stronger * min(inliers):
        return int(inliers[1] > inliers[0])
    fewest = min(len(np.unique(side)) for side in features)
    return None if len(np.intersect1d(features[0], features[1])) >= same_share * fewest else 0
