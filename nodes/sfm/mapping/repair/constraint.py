"""The Sim(3) constraint between two sides that matches connect: the two ends of a loop, or two models."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.diagnostics.pairs import ImagePairs
from covimap.nodes.sfm.geometry.cameras.projection import reprojection_errors
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.localisation import localise
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_NEARBY = 6  # neighbours of an image whose pairs may support its constraint: its window
_MAX_PAIRS, _ANCHORS = 24, 2  # bounds on the work
_SCALES = 40  # in each of two passes, which end under 1% apart
_MIN_SCALE_SUPPORT = 5  # one point gives a scale, and a median of five survives two wrong ones
_LOOSENESS = 1.5  # each side has errors of its own: about the root of two
_SUPPORTING_INLIERS = 8  # of a pair: one more than a similarity's degrees of freedom


@dataclass(frozen=True)
class Sim3Constraint:
    """`near[n]` and `far[n]` are matched features that fit the transform. `pairs` hold them, strongest first.

    Each pair has its near image first.
    """

    far_from_near: Similarity
    pairs: ImagePairs
    near: np.ndarray
    far: np.ndarray

    @property
    def inliers(self) -> int:
        return min(len(np.unique(self.near)), len(np.unique(self.far)))

    @property
    def images(self) -> list[int]:
        return list(dict.fromkeys(image for pair in self.pairs for image in pair))

    def share_held(self, scene: Reconstruction) -> float:
        """Return the share of its matches that lie in one track."""
        near, far = scene.arrays.point[self.near], scene.arrays.point[self.far]
        return float(np.mean((near == far) & (near >= 0)))

    def disputable(self, scene: Reconstruction) -> ImagePairs:
        """Return its pairs, or none if points were tracked across one, which duplicate structure cannot fake."""
        return [] if any(scene.is_tracked(*pair) for pair in self.pairs) else self.pairs

    def reversed(self) -> "Sim3Constraint":
        return Sim3Constraint(self.far_from_near.inverse(), [(j, i) for i, j in self.pairs], self.far, self.near)


def withhold_constraint(false: Sim3Constraint, space: Workspace) -> list[int]:
    """Exclude a constraint's pairs. Return the image that is to be checked again without them."""
    for pair in false.pairs:
        space.scene.withhold_pair(*pair)
    return [false.pairs[0][0]]


def tied_neighbourhood(space: Workspace, image: int) -> list[int]:
    """Return the image and its strongest neighbours that share its points, which lie on its side of a constraint."""
    neighbours = space.scene.neighbours(image, space.scene.model_of(image))
    return [image, *[other for other in neighbours if space.diagnostics.are_tied(image, other)][:_NEARBY]]


def find_constraint(space: Workspace, pairs: ImagePairs, *, sure: bool) -> Sim3Constraint | None:
    """Return the constraint of these pairs, if it has enough inliers and the images' positions do not forbid it."""
    limits = space.options.registration
    needed = limits.sure_inliers if sure else limits.min_inliers
    if sum(space.scene.inlier_count(*pair) for pair in pairs) < needed:
        return None
    found = estimate_constraint(space.scene, pairs, space.options)
    if found is None or found.inliers < needed or space.world.forbids(*found.pairs[0], found.far_from_near):
        return None
    return found


def estimate_constraint(scene: Reconstruction, pairs: ImagePairs, options: MappingOptions) -> Sim3Constraint | None:
    """Pose an image of one side against the other. With a scale, its two poses give the similarity."""
    pairs = sorted(pairs, key=lambda pair: -scene.inlier_count(*pair))[:_MAX_PAIRS]
    found = []
    for flipped, ordered in enumerate((pairs, [(j, i) for i, j in pairs])):
        matches = _Matches(scene, ordered, _LOOSENESS * options.registration.max_error_px)
        for anchor in list(dict.fromkeys(i for i, _ in ordered))[:_ANCHORS]:
            if constraint := matches.through(anchor, options):
                found.append(constraint.reversed() if flipped else constraint)
                break
    return max(found, key=lambda constraint: len(constraint.near), default=None)


class _Matches:
    def __init__(self, scene: Reconstruction, pairs: ImagePairs, max_error_px: float) -> None:
        self._scene, self._pairs, self._max_error_px = scene, pairs, max_error_px
        near, far = zip(*(scene.matches(*pair) for pair in pairs), strict=True)
        self.near, self.far = np.concatenate(near), np.concatenate(far)
        self._pair = np.repeat(np.arange(len(pairs)), [len(features) for features in near])

    def through(self, anchor: int, options: MappingOptions) -> Sim3Constraint | None:
        scene, a = self._scene, self._scene.arrays
        rows = np.flatnonzero((a.image[self.near] == anchor) & (a.point[self.far] >= 0))
        features, points = np.unique(np.column_stack([self.near[rows], a.point[self.far[rows]]]), axis=0).T.copy()
        pose = localise(scene, anchor, scene.correspondences(features, points), options)
        if pose is None:
            return None
        poses = a.pose[anchor], pose.cam_from_world
        scale = self._depth_ratio(features[pose.inliers], points[pose.inliers], *poses) or self._search_scale(*poses)
        if scale is None:
            return None
        transform = Similarity.between(*poses, scale)
        fits = self._fits(transform)
        support = np.bincount(self._pair[fits], minlength=len(self._pairs))
        order = [n for n in np.argsort(-support, kind="stable") if support[n] >= _SUPPORTING_INLIERS]
        fits &= support[self._pair] >= _SUPPORTING_INLIERS
        return (
            Sim3Constraint(transform, [self._pairs[n] for n in order], self.near[fits], self.far[fits])
            if order
            else None
        )

    def _depth_ratio(self, features: np.ndarray, points: np.ndarray, near: np.ndarray, far: np.ndarray) -> float | None:
        """Return the scale by the anchor's features that have a point on both sides."""
        a = self._scene.arrays
        both = a.point[features] >= 0
        if both.sum() < _MIN_SCALE_SUPPORT:
            return None
        there = np.linalg.norm(a.xyz[points[both]] - centres(far), axis=1)
        ratios = there / np.linalg.norm(a.xyz[a.point[features[both]]] - centres(near), axis=1)
        ratio = float(np.median(ratios))
        return ratio if np.count_nonzero(np.abs(np.log(ratios / ratio)) < 0.1) >= _MIN_SCALE_SUPPORT else None

    def _search_scale(self, near: np.ndarray, far: np.ndarray) -> float | None:
        """Return the scale that most other matches fit, if they fit no other. This needs no common points."""
        a = self._scene.arrays
        sides = ((self.far, far), (self.near, near))
        depths = [np.linalg.norm(a.xyz[a.point[f[a.point[f] >= 0]]] - centres(pose), axis=1) for f, pose in sides]
        if not len(depths[1]):
            return None
        scale, span = float(np.median(depths[0]) / np.median(depths[1])), 6.0
        least = len(self.near)
        for _ in range(2):
            scales = scale * np.geomspace(1 / span, span, _SCALES)
            counts = np.array([self._fits(Similarity.between(near, far, s)).sum() for s in scales])
            scale, span = float(np.median(scales[counts == counts.max()])), span ** (3 / _SCALES)
            least = min(least, int(np.median(counts)))
        return scale if counts.max() >= least + 2 * _MIN_SCALE_SUPPORT else None

    def _fits(self, far_from_near: Similarity) -> np.ndarray:
        """Return which matches have a point on either side, and only points that reproject on the other."""
        a = self._scene.arrays
        worst = np.full(len(self.near), -1.0)
        for seers, holders, transform in (
            (self.far, self.near, far_from_near),
            (self.near, self.far, far_from_near.inverse()),
        ):
            held = np.flatnonzero(a.point[holders] >= 0)
            xyz, images = transform.points(a.xyz[a.point[holders[held]]]), a.image[seers[held]]
            for image in np.unique(images):
                rows = held[images == image]
                errors = reprojection_errors(
                    self._scene.intrinsics(image), a.pose[image], xyz[images == image], a.xy[seers[rows]]
                )
                worst[rows] = np.maximum(worst[rows], errors * a.weight[seers[rows]])
        return (worst >= 0) & (worst <= self._max_error_px)
