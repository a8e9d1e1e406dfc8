"""Scenes of bare features: landmarks with descriptors, seen with noise from a path of cameras."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.cameras import Camera
from covimap.protocol.messages import Features, Keypoints
from covimap.protocol.tables import Photo

_WORDS = 200  # descriptors cluster, as real ones do


@dataclass(frozen=True)
class Conditions:
    """How a world is seen. A landmark is visible within `max_turn_deg` and `max_zoom` of its first view only.

    That keeps tracks short. `outlier_share` of the features are misplaced. The true lens has `distortion` (k1) and a
    focal length that is `focal_error` longer than the camera that the photos declare if they are `calibrated`.
    """

    width: int = 1226
    height: int = 370
    focal_px: float = 707.0
    landmarks_in_view: int = 500
    depths: tuple[float, float] = (6.0, 45.0)
    max_turn_deg: float = 25.0
    max_zoom: float = 1.6
    detected_share: float = 0.75
    noise_px: float = 0.5
    outlier_share: float = 0.1
    distortion: float = 0.0
    focal_error: float = 0.0
    calibrated: bool = True


class World:
    """Landmarks are made wherever a camera of the path sees too few, so a place looks the same on a second visit.

    Their descriptors cluster round the `words`, which several worlds may share.
    """

    def __init__(
        self, poses: np.ndarray, conditions: Conditions, seed: int = 0, words: np.ndarray | None = None
    ) -> None:
        self.poses, self.conditions = poses, conditions
        self._seed, self._random = seed, np.random.default_rng(seed)
        self.words = self._random.uniform(0, 70, (_WORDS, 128)) if words is None else words
        self._centres = centres(poses)
        self._starts = np.zeros(len(poses) + 1, int)  # the landmarks that each view made
        self._made = 0
        self.xyz, self._first_ray = np.zeros((0, 3)), np.zeros((0, 3))
        self._descriptors = np.zeros((0, 128), np.uint8)
        for view in range(len(poses)):
            self._fill(view)

    def _project(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the landmarks that a view can see, and their true pixels."""
        c = self.conditions
        baselines = np.linalg.norm(self._centres[: self._made] - self._centres[view], axis=1)
        near = np.flatnonzero(baselines < 0.8 * c.depths[1])
        ids = np.concatenate([np.arange(0), *(np.arange(self._starts[n], self._starts[n + 1]) for n in near)])
        ray, first = self.xyz[ids] - self._centres[view], self._first_ray[ids]
        distance, first_distance = np.linalg.norm(ray, axis=1), np.linalg.norm(first, axis=1)
        local = ray @ self.poses[view, :, :3].T
        alike = np.einsum("ij,ij->i", ray, first) > np.cos(np.radians(c.max_turn_deg)) * distance * first_distance
        alike &= (np.abs(np.log(distance / first_distance)) < np.log(c.max_zoom)) & (local[:, 2] > 0.5 * distance)
        plane = local[alike, :2] / local[alike, 2:]
        plane *= 1 + c.distortion * (plane**2).sum(axis=1, keepdims=True)
        xy = plane * c.focal_px * (1 + c.focal_error) + (c.width / 2, c.height / 2)
        inside = ((xy > 0) & (xy < (c.width, c.height))).all(axis=1)
        return ids[alike][inside], xy[inside]

    def _fill(self, view: int) -> None:
        c, random, first = self.conditions, self._random, int(self._starts[view])
        count = max(0, c.landmarks_in_view - len(self._project(view)[0]))
        plane = random.uniform(-0.5, 0.5, (count, 2)) * (c.width, c.height) / c.focal_px
        depths = np.exp(random.uniform(np.log(c.depths[0]), np.log(c.depths[1]), (count, 1)))
        rays = np.column_stack([plane, np.ones(count)]) * depths @ self.poses[view, :, :3]
        end = self._starts[view + 1] = first + count
        self.xyz, self._first_ray = grown(self.xyz, end), grown(self._first_ray, end)
        self._descriptors = grown(self._descriptors, end)
        self.xyz[first:end], self._first_ray[first:end] = self._centres[view] + rays, rays
        words = self.words[random.integers(_WORDS, size=count)]
        self._descriptors[first:end] = words + random.uniform(0, 60, (count, 128))
        self._made = view + 1

    def repeat(self, low: float, high: float, shift: np.ndarray, share: float) -> None:
        """Duplicate a facade: `share` of the landmarks with x in `low` to `high` appear again, moved by `shift`."""
        x, end = self.xyz[: self._starts[-1], 0], self._starts[-1]
        copied = np.flatnonzero((x >= low) & (x < high) & (self._random.random(end) < share))
        slots = self._random.permutation(np.flatnonzero((x >= low + shift[0]) & (x < high + shift[0])))[: len(copied)]
        copied = copied[: len(slots)]
        # A view looks only among the landmarks made nearby, so each copy takes the slot of one that stood near it.
        slots, copied = slots[np.argsort(x[slots])], copied[np.argsort(x[copied])]
        self.xyz[slots], self._first_ray[slots] = self.xyz[copied] + shift, self._first_ray[copied]
        self._descriptors[slots] = self._descriptors[copied]

    def photo(self, view: int) -> Photo:
        c = self.conditions
        camera = Camera("SIMPLE_PINHOLE", (c.focal_px, c.width / 2, c.height / 2)) if c.calibrated else None
        return Photo(f"{view:06d}.jpg", f"{view:064x}", c.width, c.height, camera=camera)

    def features(self, view: int) -> Features:
        c, random = self.conditions, np.random.default_rng([self._seed, view])
        ids, xy = self._project(view)
        kept = random.permutation(len(ids))[: int(c.detected_share * len(ids))]
        ids, xy = ids[kept], xy[kept] + random.normal(0, c.noise_px, (len(kept), 2))
        wrong = random.random(len(ids)) < c.outlier_share
        xy[wrong] = random.uniform(0, 1, (wrong.sum(), 2)) * (c.width, c.height)
        descriptors = self._descriptors[ids] + random.integers(0, 16, (len(ids), 128), np.uint8)
        colours = (descriptors[:, :3] + np.uint8(60)).astype(np.uint8)
        return Features(Keypoints(xy.astype(np.float32), np.ones(len(ids), np.float32), colours), descriptors)
