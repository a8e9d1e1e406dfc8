"""A bundle adjustment problem. It owns its arrays, so a solver may work on it in any thread."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import FIXED, IntrinsicsBlock, ParameterBlock, PoseBlock
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS, READOUT
from covimap.nodes.sfm.geometry.estimators.similarity import align_poses

NO_SKEW = np.zeros((0, 2), np.float32)


class PriorResiduals(NamedTuple):
    """`value` (n,), in standard deviations, and its derivatives `jacobian` (n, k) by the `parameters` (n, k).

    Parameters are numbered row after row and block after block, in the order of `Problem.parameter_blocks`. A residual
    has the same ones wherever the prior is evaluated.
    """

    value: np.ndarray
    parameters: np.ndarray
    jacobian: np.ndarray


class Prior(Protocol):
    """Adds the squares of its residuals to the cost."""

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        """Return the residuals at the values of the problem's `parameter_blocks`."""


def pose_parameter(frame: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the numbers of poses' parameters. `step` is a column of `transforms.stepped`."""
    return 6 * frame + step


def intrinsic_parameter(pose: np.ndarray, camera: np.ndarray, param: np.ndarray) -> np.ndarray:
    """Return the numbers of intrinsic parameters, which follow those of all the poses."""
    return 6 * len(pose) + NUM_PARAMS * camera + param


@dataclass(frozen=True)
class Gauge:
    """What fixes the seven degrees of freedom of a similarity: the frames after the first `moving`, which stay.

    Where those are too few, the solution is moved as a whole to where the frames `aligned` were. `depth` is the
    scene's, for `align_poses`.
    """

    moving: int
    aligned: np.ndarray | None = None
    depth: float = 1.0


class TrackObservations(NamedTuple):
    """Tracks: point p has the observations `start[p]` to `start[p + 1]`, sorted by `image`. `weight` is 1 / noise.

    `skew` (n, 2) is as in `geometry.rolling_shutter`. If it is empty, the pixels are those of a global shutter.
    """

    start: np.ndarray
    image: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    skew: np.ndarray = NO_SKEW

    @property
    def points(self) -> np.ndarray:
        """Return the point (n,) of each observation."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def select(self, wanted: np.ndarray) -> tuple[np.ndarray, "TrackObservations"]:
        """Return the points with two or more `wanted` (n,) bool observations, and those observations."""
        points = self.points
        counts = np.bincount(points[wanted], minlength=len(self.start) - 1)
        rows, kept = wanted & (counts[points] >= 2), np.flatnonzero(counts >= 2)
        start = np.concatenate([[0], np.cumsum(counts[kept])])
        skew = self.skew[rows] if len(self.skew) else NO_SKEW
        return kept, TrackObservations(start, self.image[rows], self.xy[rows], self.weight[rows], skew)

    def rectified(self, intrinsics: np.ndarray) -> "TrackObservations":
        """Return the observations as a global shutter would have made them. `intrinsics` is by image."""
        if not len(self.skew):
            return self
        readout = intrinsics[self.image, READOUT, None].astype(np.float32)
        return self._replace(xy=self.xy - readout * self.skew, skew=NO_SKEW)


@dataclass
class Problem:
    """Minimise the Cauchy losses of weighted reprojection errors, plus the priors.

    Frames own the poses. An image's `cam_from_world` is its frame's pose, followed by the motions of the `extra_blocks`
    in their order, such as a rig's `cam_from_frame`. Ordinarily there are none, and each image is a frame.
    """

    pose: np.ndarray  # (frames, 3, 4) frame_from_world
    camera: np.ndarray  # by image, a row of `intrinsics`
    intrinsics: np.ndarray
    owner: np.ndarray  # (cameras, NUM_PARAMS): the `ParameterBlock.owner` of the intrinsics
    xyz: np.ndarray
    observations: TrackObservations
    gauge: Gauge
    loss_scale: float
    priors: list[Prior] = field(default_factory=list)
    frame: np.ndarray | None = None  # by image, a row of `pose`; None if image i is frame i
    extra_blocks: list[ParameterBlock] = field(default_factory=list)

    def parameter_blocks(self) -> list[ParameterBlock]:
        """Return all unknowns but the points: the poses, the intrinsics, and then the extra blocks."""
        frames = np.arange(len(self.pose))
        owner = np.where(frames < self.gauge.moving, frames, FIXED).repeat(6).reshape(-1, 6)
        poses = PoseBlock(self.pose, owner, frames if self.frame is None else self.frame)
        return [poses, IntrinsicsBlock(self.intrinsics, self.owner, self.camera), *self.extra_blocks]

    def take_solution(self, blocks: list[ParameterBlock], xyz: np.ndarray) -> None:
        """Store new `parameter_blocks` and points (n, 3), moved as a whole to where the gauge wants them."""
        before, (poses, intrinsics, *extra) = self.pose, blocks
        self.pose, self.intrinsics, self.xyz, self.extra_blocks = poses.value, intrinsics.value, xyz, extra
        if (rows := self.gauge.aligned) is None:
            return
        transform = align_poses(self.pose[rows], before[rows], self.gauge.depth)
        scaled = [b.with_value(value) for b in extra if (value := b.scaled(float(transform.scale))) is not None]
        if len(scaled) == len(extra):
            self.extra_blocks = scaled
        else:
            transform = align_poses(self.pose[rows], before[rows], self.gauge.depth, rigid=True)
        self.pose, self.xyz = transform.poses(self.pose), transform.points(self.xyz)
