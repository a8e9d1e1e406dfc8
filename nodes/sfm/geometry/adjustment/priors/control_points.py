"""A prior that ground control points, as triangulated from their marks in the images, lie where they were surveyed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import (
    FIXED,
    PriorResiduals,
    Problem,
    intrinsic_parameter,
    pose_parameter,
)
from covimap.nodes.sfm.geometry.estimators.marked_point import ControlObservations, linearise_marks


class Target(NamedTuple):
    """A point that the problem's rows `image` (m,) show at `xy` (m, 2), with `weight` (m,) as 1 / deviation.

    It was surveyed at `xyz` (3,) with this `covariance` (3, 3), both in the problem's frame.
    """

    image: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    xyz: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class ControlPointsPrior:
    """A control point is not an unknown. Its residual is how far its marks put it from its surveyed position.

    To first order that is linear in the errors that the marks have against a fixed place `at` near the point.
    Arrays have a row for each point, and then for each mark; `mix` is zero in those that pad.
    """

    image: np.ndarray  # (n, m)
    camera: np.ndarray  # (n, m)
    xy: np.ndarray  # (n, m, 2)
    at: np.ndarray  # (n, 3)
    mix: np.ndarray  # (n, 3, m, 2)
    offset: np.ndarray  # (n, 3)
    free: np.ndarray  # (n, m, 6 + NUM_PARAMS) bool: the parameters of each mark that are unknowns
    column: np.ndarray  # by each of those, its place in its point's row of `parameters`
    parameters: np.ndarray  # (n, k)

    @classmethod
    def of(cls, problem: Problem, targets: list[Target]) -> "ControlPointsPrior":
        """Linearise the targets where the problem stands. Its `owner` must already say which intrinsics are free."""
        width = max(len(target.image) for target in targets)
        image = np.array([np.resize(target.image, width) for target in targets])
        xy = np.array([np.resize(target.xy, (width, 2)) for target in targets], float)
        at, offset = np.zeros((2, len(targets), 3))
        mix = np.zeros((len(targets), 3, width, 2))
        for n, target in enumerate(targets):
            intrinsics = problem.intrinsics[problem.camera[target.image]]
            marks = ControlObservations(problem.pose[target.image], intrinsics, target.xy, target.weight)
            at[n] = marks.nearest(target.xyz)
            by_point = marks.linearise(at[n])[1]
            basis = np.linalg.svd(by_point, full_matrices=False)[0]  # the errors that a move of the point can cause
            moved = basis.T @ by_point
            whiten = np.linalg.solve(
                np.linalg.cholesky(np.eye(len(moved)) + moved @ target.covariance @ moved.T), basis.T
            )
            mix[n, : len(whiten), : len(marks)] = whiten.reshape(len(whiten), -1, 2) * target.weight[:, None]
            offset[n, : len(whiten)] = whiten @ by_point @ (target.xyz - at[n])

        owner = problem.owner[problem.camera[image]]
        of_camera = intrinsic_parameter(problem.pose, owner, np.arange(owner.shape[2]))
        numbers = np.concatenate([pose_parameter(image[..., None], np.arange(6)), of_camera], axis=2)
        free = np.concatenate([np.ones((*image.shape, 6), bool), owner != FIXED], axis=2)
        distinct = [np.unique(row[wanted], return_inverse=True) for row, wanted in zip(numbers, free, strict=True)]
        count = max(len(row) for row, _ in distinct)
        parameters = np.array([np.resize(row, count) for row, _ in distinct])
        column = np.concatenate([places for _, places in distinct])
        return cls(image, problem.camera[image], xy, at, mix, offset, free, column, parameters)

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        (points, width), count = self.image.shape, self.parameters.shape[1]
        places = np.repeat(self.at, width, axis=0)
        errors, by_own = linearise_marks(
            pose[self.image.ravel()], intrinsics[self.camera.ravel()], self.xy.reshape(-1, 2), places
        )
        value = np.einsum("nrmc,nmc->nr", self.mix, errors.reshape(points, width, 2)) + self.offset
        mixed = np.einsum("nrmc,nmcp->nmpr", self.mix, by_own.reshape(points, width, 2, -1))
        jacobian = np.zeros((points, count, 3))
        np.add.at(jacobian, (np.nonzero(self.free)[0], self.column), mixed[self.free])
        return PriorResiduals(
            value.ravel(), self.parameters.repeat(3, axis=0), jacobian.swapaxes(1, 2).reshape(-1, count)
        )
