"""Missing and conflicting evidence: if two poses are right, each image shows the other's points and nothing else there.

After Roberts et al. (CVPR 2011) and Heinly et al. (ECCV 2014). Evidence is counted in cells of the picture, so that
a richly textured twin does not outvote its plainer surroundings.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.descriptor_matching import squared_distances
from covimap.nodes.sfm.geometry.transforms import Similarity, centres

# Lengths in an image are shares of its side, the root of its area.
_CELL = 1 / 14  # the paper's patches
_STEP = 0.016  # of the raster on which a feature speaks for its surroundings
_REACH = 2  # steps
_SEARCH = 0.008  # round a projection: the error that an image registers with
_BORDER = 0.02  # where no feature can be described
_CANDIDATES = 3
# Within these, a good part of the features is detected and described alike again.
_MAX_TURN_DEG = 30.0
_MAX_STRETCH = 1.5
_PATCH_POINTS = 8  # from which the stretch of a surface is estimated
_CHANCE = 0.005  # that two unrelated descriptors count as alike
_SAMPLED = 48  # descriptors of each image, from which that distance is learned
_SURROUNDING, _FOUND_AROUND = 48, 4  # points; chance finds so many of them once in two hundred times
_NEARER = 0.85  # of a point's distance, for something to hide it
_MIN_POINTS = 3  # that a cell must miss
# True pairs of the reference sets stay under these together, with their passers-by and their shiny surfaces.
_REFUTING_CELLS = 5
_REFUTING_SHARE = 0.1


@dataclass(frozen=True)
class PosedFeatures:
    """A posed image of `size` (width, height) and its features at `xy` (n, 2).

    `points` (n,) names each feature's point, or is -1, and `xyz` (n, 3) is where that lies. `descriptors` (m, d) are
    those of the first m features; the others can agree with an image, but not be missed in it.
    """

    cam_from_world: np.ndarray
    intrinsics: np.ndarray
    size: np.ndarray
    xy: np.ndarray
    points: np.ndarray
    xyz: np.ndarray
    descriptors: np.ndarray

    def moved(self, transform: Similarity) -> "PosedFeatures":
        """Its points get names that no view which has not moved shares."""
        return replace(
            self,
            cam_from_world=transform.poses(self.cam_from_world),
            points=np.where(self.points >= 0, self.points.astype(np.int64) + 2**32, -1),
            xyz=transform.points(self.xyz),
        )

    @cached_property
    def centre(self) -> np.ndarray:
        return centres(self.cam_from_world)

    @cached_property
    def side(self) -> float:
        return float(np.sqrt(np.prod(self.size, dtype=float)))

    @cached_property
    def located(self) -> np.ndarray:
        """The features that have a point."""
        return np.flatnonzero(self.points >= 0)

    @cached_property
    def described_tree(self) -> KDTree:
        return tree_of(self.xy[: len(self.descriptors)])

    @cached_property
    def located_tree(self) -> KDTree:
        return tree_of(self.xy[self.located])

    @cached_property
    def _sorted_points(self) -> np.ndarray:
        return np.sort(self.points)

    def sees(self, points: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self._sorted_points, points)
        return self._sorted_points.take(rows, mode="clip") == points

    def cells(self, xy: np.ndarray, least: int = 1) -> int:
        """How many cells hold at least so many of these pixels."""
        column, row = (xy / (_CELL * self.side)).astype(int).clip(0, 255).T
        return int(np.count_nonzero(np.bincount(256 * row + column) >= least))

    def near(self, xy: np.ndarray, marks: np.ndarray, reach: int = _REACH) -> np.ndarray:
        """Whether each pixel has one of the `marks` within so many steps of a raster."""
        step = _STEP * self.side
        last = (self.size / step).astype(int)
        raster = np.zeros(last + 1, np.uint8)
        raster[tuple((marks / step).astype(int).clip(0, last).T)] = 1
        reached = cv2.dilate(raster, np.ones((2 * reach + 1,) * 2, np.uint8))
        return reached[tuple((xy / step).astype(int).clip(0, last).T)] > 0


class Conflicts(NamedTuple):
    """Cells in which the other image's points are found, and those in which other features are in their place.

    That may be a passer-by. The `conflicting` ones of the `missing` cells hold points of their own, which stand still,
    and are too far away to hide what is missed.
    """

    agreeing: int = 0
    missing: int = 0
    conflicting: int = 0

    @property
    def refutes(self) -> bool:
        """Whether the poses cannot both be right, unless the place has changed."""
        return self.conflicting >= _REFUTING_CELLS and self.missing >= _REFUTING_SHARE * self.agreeing


def total(evidence: Iterable[Conflicts]) -> Conflicts:
    return Conflicts(*map(sum, zip(*evidence, strict=True)))


def tree_of(positions: np.ndarray) -> KDTree:
    return KDTree(positions, leafsize=32, compact_nodes=False, balanced_tree=False)


def compare(first: PosedFeatures, second: PosedFeatures) -> Conflicts:
    """Return the evidence of both images together. Their poses and points are in one frame."""
    return total([_look_for(first, second), _look_for(second, first)])


def _look_for(source: PosedFeatures, target: PosedFeatures) -> Conflicts:
    if min(len(source.located), len(target.descriptors)) < _PATCH_POINTS:
        return Conflicts()
    rays, before = (source.xyz[source.located] - view.centre for view in (target, source))
    xy, distances = pixels(target.intrinsics, rays @ target.cam_from_world[:, :3].T), np.linalg.norm(rays, axis=1)
    border = _BORDER * target.side
    inside = ((xy > border) & (xy < target.size - border)).all(axis=1)
    found = inside & target.sees(source.points[source.located])
    cosines = np.einsum("ij,ij->i", rays, before) / distances / np.linalg.norm(before, axis=1)
    expected = inside & (cosines > np.cos(np.radians(_MAX_TURN_DEG))) & (source.located < len(source.descriptors))

    def unexplained(rows: np.ndarray) -> np.ndarray:
        return rows[~target.near(xy[rows], xy[found])]

    sought = unexplained(np.flatnonzero(expected))
    if target.cells(xy[sought], _MIN_POINTS):
        found[sought] = _recognised(source, source.located[sought], target, xy[sought])
        sought = unexplained(sought)
        sought = sought[~_among_found(xy, np.flatnonzero(expected), found, sought)]
    agreeing = target.cells(xy[found])
    if not target.cells(xy[sought], _MIN_POINTS):
        return Conflicts(agreeing)

    # Nothing is learned where the image is bare, masked or blurred, or where something nearer hides the point.
    reach = (_REACH + 0.5) * _STEP * target.side
    sought = sought[_undistorted(source, target, xy, sought)]
    sought = sought[target.described_tree.query(xy[sought], [_CANDIDATES], distance_upper_bound=reach)[0][:, 0] < reach]
    gaps, nearest = target.located_tree.query(xy[sought], _CANDIDATES, distance_upper_bound=2 * reach)
    own = np.append(np.linalg.norm(target.xyz[target.located] - target.centre, axis=1), np.inf)[nearest]
    missing = own.min(axis=1) > _NEARER * distances[sought]
    conflicting = missing & (gaps[:, 1] < reach)
    return Conflicts(agreeing, *(target.cells(xy[sought[chosen]], _MIN_POINTS) for chosen in (missing, conflicting)))


def _among_found(xy: np.ndarray, expected: np.ndarray, found: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether more of the expected points round each of these are found than chance would give.

    The surface is then the same, and only gloss or other light hides most of its features.
    """
    if len(expected) < _SURROUNDING:
        return np.zeros(len(rows), bool)
    around = tree_of(xy[expected]).query(xy[rows], _SURROUNDING)[1]
    return found[expected][around].sum(axis=1) >= _FOUND_AROUND


def _undistorted(source: PosedFeatures, target: PosedFeatures, xy: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether the surface round these of the source's points, which all fall on `xy`, keeps its size and its face."""
    own = source.xy[source.located]
    patches = source.located_tree.query(own[rows], _PATCH_POINTS)[1]
    before, after = (
        np.nan_to_num(at[patches] - at[rows, None], posinf=0, neginf=0) / view.side
        for at, view in ((own, source), (xy, target))
    )
    affine = np.linalg.solve(before.transpose(0, 2, 1) @ before + 1e-12 * np.eye(2), before.transpose(0, 2, 1) @ after)
    most, least = np.linalg.svd(affine, compute_uv=False).T
    return (most < _MAX_STRETCH) & (least > 1 / _MAX_STRETCH) & (np.linalg.det(affine) > 0)


def _recognised(source: PosedFeatures, rows: np.ndarray, target: PosedFeatures, xy: np.ndarray) -> np.ndarray:
    """Whether the target has a feature near each pixel that is like the source's.

    Knowing where to look, this accepts far more than matching can, and so bears a change of light.
    """
    gaps, near = target.described_tree.query(xy, _CANDIDATES, distance_upper_bound=_SEARCH * target.side)
    row, rank = np.nonzero(np.isfinite(gaps))
    differences = source.descriptors[rows[row]].astype(np.float32) - target.descriptors[near[row, rank]]
    samples = (view.descriptors[:: -(-len(view.descriptors) // _SAMPLED)] for view in (source, target))
    unrelated = squared_distances(*samples).ravel()
    by_chance = int(_CHANCE * len(unrelated))
    alike = np.einsum("ij,ij->i", differences, differences) <= np.partition(unrelated, by_chance)[by_chance]
    return np.bincount(row[alike], minlength=len(rows)) > 0
