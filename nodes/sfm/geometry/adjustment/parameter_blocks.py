"""Typed blocks of unknowns, in the manner of Ceres' parameter blocks and manifolds.

A new kind is a subclass of `ParameterBlock` in a problem's `extra_blocks`. The solver knows no kind by name.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.transforms import adjoint, compose, stepped

FIXED = -1  # as the owner of a parameter


class ProjectionChain(NamedTuple):
    """The way from a world point to a pixel, which a problem's blocks build in turn: a rigid motion, then a lens model.

    `pose` (m, 3, 4) is `cam_from_world`, with a row for each image or, if `per_observation`, for each observation.
    `by_step` (m, 6, k) is its derivative, as a step of `transforms.stepped`, by the parameters that move it. It is None
    while each image's pose is its frame's. `columns` says where the kernels find the derivative by each parameter so
    far: an intrinsic's place, or `NUM_PARAMS` plus a column of `by_step`.
    """

    image: np.ndarray  # (n,), by observation
    xy: np.ndarray  # (n, 2)
    pose: np.ndarray
    intrinsics: np.ndarray
    by_step: np.ndarray | None = None
    columns: tuple[int, ...] = ()
    per_observation: bool = False

    def moved(self, motion: np.ndarray, by_params: np.ndarray, *, per_observation: bool = False) -> "ProjectionChain":
        """Return the chain with a rigid `motion` (m, 3, 4) after its pose, for each image or for each observation.

        `by_params` (m, 6, k) is the motion's derivative by a block's parameters, as a step of `transforms.stepped`.
        """
        pose, by_step = self.pose, np.tile(np.eye(6), (len(self.pose), 1, 1)) if self.by_step is None else self.by_step
        if per_observation and not self.per_observation:
            pose, by_step = pose[self.image], by_step[self.image]
        elif self.per_observation and not per_observation:
            motion, by_params = motion[self.image], by_params[self.image]
        first = NUM_PARAMS + by_step.shape[2]
        return self._replace(
            pose=compose(motion, pose),
            by_step=np.ascontiguousarray(np.concatenate([adjoint(motion) @ by_step, by_params], axis=2)),
            columns=(*self.columns, *range(first, first + by_params.shape[2])),
            per_observation=per_observation or self.per_observation,
        )


@dataclass(frozen=True)
class ParameterBlock(ABC):
    """Rows of one kind of quantity, such as a pose for each frame. A step of a row has k parameters.

    `owner` (rows, k) says which row's unknown each parameter is: its own, another's, or `FIXED`. Rows that share an
    unknown start with one value for it.
    """

    value: np.ndarray
    owner: np.ndarray
    row: np.ndarray  # (images,): the row that each image uses

    @abstractmethod
    def enter(self, chain: ProjectionChain) -> ProjectionChain:
        """Return the chain with this block's part in it."""

    def plus(self, step: np.ndarray) -> np.ndarray:
        """Return the value after a `step` (rows, k), which is zero where a parameter is fixed."""
        return self.value + step

    def is_valid(self) -> bool:
        """Return whether the solver may step to this value."""
        return True

    def scaled(self, scale: float) -> np.ndarray | None:
        """Return the value in a world `scale` times as large, or None if the block fixes the world's scale."""
        return self.value

    def with_value(self, value: np.ndarray) -> "ParameterBlock":
        return replace(self, value=value)


class PoseBlock(ParameterBlock):
    """`frame_from_world` (frames, 3, 4), which begins the chain. A step is that of `transforms.stepped`."""

    def enter(self, chain: ProjectionChain) -> ProjectionChain:
        chain = chain._replace(pose=self.value, columns=tuple(range(NUM_PARAMS, NUM_PARAMS + 6)))
        if self.row.tolist() == list(range(len(self.value))):
            return chain
        return chain._replace(pose=self.value[self.row], by_step=np.tile(np.eye(6), (len(self.row), 1, 1)))

    def plus(self, step: np.ndarray) -> np.ndarray:
        return stepped(self.value, step)


class IntrinsicsBlock(ParameterBlock):
    """A row of `cameras.layout` for each camera."""

    def enter(self, chain: ProjectionChain) -> ProjectionChain:
        return chain._replace(intrinsics=self.value, columns=(*chain.columns, *range(NUM_PARAMS)))

    def plus(self, step: np.ndarray) -> np.ndarray:
        intrinsics = self.value.copy()
        intrinsics[:, :NUM_PARAMS] += step
        return intrinsics

    def is_valid(self) -> bool:
        return bool(self.value[:, FOCAL : ASPECT + 1].min() > 0)


def build_chain(blocks: list[ParameterBlock], image: np.ndarray, xy: np.ndarray) -> ProjectionChain:
    """Return the chain of all the blocks, for observations in `image` (n,) at pixels `xy` (n, 2)."""
    chain = ProjectionChain(image, xy, pose=np.empty(0), intrinsics=np.empty(0))
    for block in blocks:
        chain = block.enter(chain)
    return chain
