"""A bundle adjustment problem. It owns its arrays, so a solver may work on it in any thread."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.estimators.similarity import align_poses

FIXED = -1  # as the owner of a lens's term


class Residuals(NamedTuple):
    """`value` (n,), in standard deviations, and its derivatives `jacobian` (n, k) by the `parameters` (n, k).

    `pose_parameter` and `intrinsic_parameter` number those. They are the same wherever a prior is evaluated.
    """

    value: np.ndarray
    parameters: np.ndarray
    jacobian: np.ndarray


class Prior(Protocol):
    """Adds the squares of its residuals to the cost."""

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray) -> Residuals: ...


def pose_parameter(image: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`step` is a column of `transforms.stepped`."""
    return 6 * image + step


def intrinsic_parameter(pose: np.ndarray, camera: np.ndarray, param: np.ndarray) -> np.ndarray:
    """They follow those of all the poses."""
    return 6 * len(pose) + NUM_PARAMS * camera + param


@dataclass(frozen=True)
class Gauge:
    """What holds the seven freedoms of a similarity: the images after the first `moving`, which stay.

    Where those are too few, the solution is moved as a whole to where it had the rows `aligned` of its images.
    `depth` is the scene's, for `align_poses`.
    """

    moving: int
    aligned: np.ndarray | None = None
    depth: float = 1.0


class Observations(NamedTuple):
    """Those of point p are `start[p]` to `start[p + 1]`, in the order of their rows `image`. `weight` is 1 / noise."""

    start: np.ndarray
    image: np.ndarray
    xy: np.ndarray
    weight: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """By observation."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def select(self, wanted: np.ndarray) -> tuple[np.ndarray, "Observations"]:
        """The points with two or more of the `wanted` (n,) bool, and those observations of them."""
        points = self.points
        counts = np.bincount(points[wanted], minlength=len(self.start) - 1)
        rows, kept = wanted & (counts[points] >= 2), np.flatnonzero(counts >= 2)
        start = np.concatenate([[0], np.cumsum(counts[kept])])
        return kept, Observations(start, self.image[rows], self.xy[rows], self.weight[rows])


@dataclass
class Problem:
    """Minimise the Cauchy losses of weighted reprojection errors, plus the priors.

    `owner` (cameras, TERMS) says which camera's unknown each term of a lens is: its own, another's, or `FIXED`. Cameras
    that share an unknown start with one value for it.
    """

    pose: np.ndarray  # (images, 3, 4) cam_from_world
    camera: np.ndarray  # by image, a row of `intrinsics`
    intrinsics: np.ndarray
    owner: np.ndarray
    xyz: np.ndarray
    observations: Observations
    gauge: Gauge
    loss_scale: float
    priors: list[Prior] = field(default_factory=list)

    def restore_gauge(self, before: np.ndarray) -> None:
        """After solving from the poses `before`."""
        if (rows := self.gauge.aligned) is not None:
            transform = align_poses(self.pose[rows], before[rows], self.gauge.depth)
            self.pose, self.xyz = transform.poses(self.pose), transform.points(self.xyz)
