"""Turn a problem with a pose for each image into one with a pose for each frame of a rig, and back."""

from dataclasses import dataclass, replace

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import FIXED, PoseBlock, ProjectionChain
from covimap.nodes.sfm.geometry.adjustment.problem import Gauge, Prior, PriorResiduals, Problem
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.transforms import adjoint, compose, invert


class RigBlock(PoseBlock):
    """`cam_from_rig` (cameras, 3, 4)."""

    def enter(self, chain: ProjectionChain) -> ProjectionChain:
        return chain.moved(self.value[self.row], np.tile(np.eye(6), (len(self.row), 1, 1)))

    def scaled(self, scale: float) -> np.ndarray | None:
        metric = self.value[:, :, 3][self.owner[:, 3:] == FIXED].any()
        return None if metric else self.value * [1, 1, 1, scale]


@dataclass(frozen=True)
class _PriorOnFrames:
    """A prior on the images' poses. By image, `frame` and `sensor` are rows of the poses and of the rig's block."""

    prior: Prior
    frame: np.ndarray
    sensor: np.ndarray

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        cam_from_rig = extra[0][self.sensor]
        value, parameters, jacobian = self.prior.residuals(compose(cam_from_rig, pose[self.frame]), intrinsics)
        of_pose, others = parameters < 6 * len(self.frame), parameters - 6 * (len(self.frame) - len(pose))
        if not of_pose.any():
            return PriorResiduals(value, others, jacobian)
        image, step = np.divmod(np.where(of_pose, parameters, 0), 6)
        by_frame = (jacobian * of_pose)[..., None] * adjoint(cam_from_rig)[image, step]
        of_frame = 6 * self.frame[image][..., None] + np.arange(6)
        of_rig = 6 * len(pose) + NUM_PARAMS * len(intrinsics) + 6 * self.sensor[image] + step
        return PriorResiduals(
            value,
            np.hstack([of_frame.reshape(len(value), -1), np.where(of_pose, of_rig, others)]),
            np.hstack([by_frame.reshape(len(value), -1), jacobian]),
        )


def tie(problem: Problem, frame: np.ndarray, sensor: np.ndarray, cam_from_rig: np.ndarray, free: np.ndarray) -> Problem:
    """Return the problem in which moving images with one `frame` share a pose. `frame` and `sensor` are by those.

    The `free` (s,) rows of `cam_from_rig` (s, 3, 4) are adjusted. An image that is alone keeps a pose of its own.
    """
    count, moving = len(problem.pose), problem.gauge.moving
    _, frame, sizes = np.unique(frame, return_inverse=True, return_counts=True)
    sensor = np.append(np.where(sizes[frame] > 1, sensor + 1, 0), np.zeros(count - moving, int))
    frame = np.append(frame, len(sizes) + np.arange(count - moving))
    cameras = np.concatenate([np.eye(3, 4)[None], cam_from_rig])
    adjusted = np.append(False, free) & np.isin(np.arange(len(cameras)), sensor)
    cameras[~np.isin(np.arange(len(cameras)), sensor)] = np.eye(3, 4)
    owner = np.where(adjusted, np.arange(len(cameras)), FIXED).repeat(6).reshape(-1, 6)
    first = np.unique(frame, return_index=True)[1]
    aligned = None if problem.gauge.aligned is None else np.unique(frame[problem.gauge.aligned])
    return replace(
        problem,
        pose=compose(invert(cameras[sensor[first]]), problem.pose[first]),
        gauge=Gauge(len(sizes), aligned, problem.gauge.depth),
        priors=[_PriorOnFrames(prior, frame, sensor) for prior in problem.priors],
        frame=frame,
        extra_blocks=[RigBlock(cameras, owner, sensor)],
    )


def untie(tied: Problem, problem: Problem) -> None:
    """Give a problem the solution of its tied form."""
    (rig,) = tied.extra_blocks
    problem.pose = compose(rig.value[rig.row], tied.pose[tied.frame])
    problem.intrinsics, problem.xyz = tied.intrinsics, tied.xyz
