"""Evaluate and linearise a problem of any parameter blocks, with its points eliminated.

Threads take shares of the points. The shares depend on the problem alone, and are added up in their order, so any
number of cores gives the same result.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from covimap.nodes.sfm.geometry.adjustment import schur
from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH, add_residuals, find_pattern
from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import ParameterBlock, ProjectionChain, build_chain
from covimap.nodes.sfm.geometry.adjustment.problem import PriorResiduals, Problem
from covimap.nodes.sfm.geometry.adjustment.unknowns import arrange, arrange_compactly, image_nodes

_SHARES = 4
_MIN_OBSERVATIONS = 20_000  # fewer take less time than waking the threads


class Estimate(NamedTuple):
    """Values of all unknowns, with the priors' residuals and the whole cost there."""

    blocks: list[ParameterBlock]
    xyz: np.ndarray
    chain: ProjectionChain
    priors: list[PriorResiduals]
    cost: float


class ReducedSystem:
    """The structure of a problem's reduced camera system, which no iteration changes, and its `start`.

    Unless it is `compact`, the poses' parameters come first, and have their nodes to themselves.
    """

    def __init__(self, problem: Problem, *, threaded: bool = False, compact: bool = True) -> None:
        self._problem, seen, blocks = problem, problem.observations, problem.parameter_blocks()
        chain = build_chain(blocks, seen.image, seen.xy)
        direct = problem.gauge.moving if chain.by_step is None else 0
        if compact:
            width, self.index, beside = arrange_compactly(blocks, direct)
        else:
            (width, self.index), beside = arrange(blocks), np.full((direct, 2), -1)
        by_image = np.concatenate([index[b.row] for b, index in zip(blocks, self.index, strict=True)], axis=1)
        nodes, columns = image_nodes(by_image, np.array(chain.columns), direct)
        pose_row = np.arange(len(seen.image), dtype=seen.image.dtype) if chain.per_observation else seen.image
        layout = schur.Layout(*seen, pose_row, problem.camera, direct, beside, nodes, columns, problem.loss_scale**2)

        count = _SHARES if threaded and len(seen.image) >= _MIN_OBSERVATIONS else 1
        cuts = np.searchsorted(seen.start, np.arange(1, count) * len(seen.image) // count).tolist()
        self._shares = [
            (layout._replace(start=seen.start[first : end + 1]), slice(first, end))
            for first, end in pairwise([0, *cuts, len(seen.start) - 1])
        ]
        self.start = self._evaluate(blocks, problem.xyz)

        by_parameter = np.concatenate(self.index, axis=None)
        self._prior_places = [np.divmod(by_parameter[prior.parameters], WIDTH) for prior in self.start.priors]
        joined = [prior_nodes for prior_nodes, _ in self._prior_places]
        self.pattern = find_pattern(seen.start, seen.image, direct, nodes, joined, width)

    def linearise(self, at: Estimate, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrix (blocks, WIDTH, WIDTH), the gradient (nodes, WIDTH) and the points' factors (points, 9)."""
        chain = at.chain.pose, at.chain.by_step, at.chain.intrinsics
        parts = self._each(lambda layout, rows: schur.reduce(layout, self.pattern, *chain, at.xyz[rows], damping))
        (matrix, gradient, _), *others = parts
        for other in others:
            matrix += other[0]
            gradient += other[1]
        for prior, (node, place) in zip(at.priors, self._prior_places, strict=True):
            add_residuals(self.pattern, node, place, prior.value, prior.jacobian, matrix, gradient)
        return matrix, gradient, _joined([part[2] for part in parts])

    def stepped(self, at: Estimate, step: np.ndarray, factors: np.ndarray) -> Estimate | None:
        """Return the estimate after a `step` (nodes, WIDTH) that the points follow, or None if a block refuses it."""
        steps = np.concatenate([step.ravel(), [0.0]])  # the index of a fixed parameter is -1
        blocks = [b.with_value(b.plus(steps[index])) for b, index in zip(at.blocks, self.index, strict=True)]
        if not all(block.is_valid() for block in blocks):
            return None
        chain = at.chain.pose, at.chain.by_step, at.chain.intrinsics
        parts = self._each(lambda layout, rows: schur.substitute(layout, *chain, at.xyz[rows], factors[rows], step))
        return self._evaluate(blocks, _joined(parts))

    def _evaluate(self, blocks: list[ParameterBlock], xyz: np.ndarray) -> Estimate:
        chain = build_chain(blocks, self._problem.observations.image, self._problem.observations.xy)
        priors = [prior.residuals(*(block.value for block in blocks)) for prior in self._problem.priors]
        cost = sum(self._each(lambda layout, rows: schur.cost(layout, chain.pose, chain.intrinsics, xyz[rows])))
        return Estimate(blocks, xyz, chain, priors, cost + sum(float(prior.value @ prior.value) for prior in priors))

    def _each(self, work: Callable[[schur.Layout, slice], Any]) -> list[Any]:
        if len(self._shares) == 1:
            return [work(*self._shares[0])]
        with ThreadPoolExecutor(len(self._shares)) as threads:
            return list(threads.map(work, *zip(*self._shares, strict=True)))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]
