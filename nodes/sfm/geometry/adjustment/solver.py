"""Levenberg-Marquardt on a `Problem`. Damping holds whatever the gauge leaves free while it iterates."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment import schur
from covimap.nodes.sfm.geometry.adjustment.blocks import add_residuals, find_pattern, solve_dense
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Problem, Residuals
from covimap.nodes.sfm.geometry.adjustment.shares import Shares
from covimap.nodes.sfm.geometry.adjustment.unknowns import arrange
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, FOCAL
from covimap.nodes.sfm.geometry.transforms import stepped

_FIRST_DAMPING, _MIN_DAMPING = 1e-5, 1e-9  # problems start near their minimum, where Gauss-Newton is best
_CORRECTING_DAMPING = 1e-4  # holds the soft directions, such as a focal length against depth, and leaves the stiff ones
_DENSE_UP_TO = 1800  # unknowns of the cameras; beyond, iterating is faster than factoring


@dataclass(frozen=True)
class _State:
    pose: np.ndarray
    intrinsics: np.ndarray
    xyz: np.ndarray
    priors: list[Residuals]
    cost: float


def solve(problem: Problem, iterations: int, tolerance: float = 1e-4, *, threaded: bool = False) -> float:
    """Adjust the problem in place until the cost falls by less than `tolerance` of itself. Returns the cost."""
    stepper, before = _Stepper(problem, threaded=threaded), problem.pose
    state, damping = stepper.start, _FIRST_DAMPING
    while stepper.steps < iterations:
        new = stepper.step(state, damping)
        corrected = new is not None and not new.cost <= state.cost and stepper.steps < iterations
        if new is not None and corrected:
            # A long step along a curved valley ends up its side. Going down from there gains far more than short steps.
            new = stepper.step(new, max(damping, _CORRECTING_DAMPING))
        if new is None or not new.cost <= state.cost:
            damping = max((10 if damping < _CORRECTING_DAMPING else 100) * damping, _FIRST_DAMPING)
            continue
        state, gain = new, state.cost - new.cost
        if gain <= tolerance * state.cost and not corrected:
            break
        damping = max(damping / (2 if corrected else 10), _MIN_DAMPING)
    problem.pose, problem.intrinsics, problem.xyz = state.pose, state.intrinsics, state.xyz
    problem.restore_gauge(before)
    return state.cost


def expected_gain(problem: Problem) -> float:
    """By how much moving the cameras would lower the cost, with the points following, if the problem were linear."""
    stepper = _Stepper(problem)
    step, gradient, _ = stepper.solve_linear(stepper.start, _MIN_DAMPING)
    return 0.0 if step is None else -float(np.vdot(gradient, step))


class _Stepper:
    """What no iteration changes."""

    def __init__(self, problem: Problem, *, threaded: bool = False) -> None:
        p, moving = problem, problem.gauge.moving
        unknowns = arrange(len(p.pose), moving, p.owner)
        lenses = unknowns.intrinsic_nodes, unknowns.intrinsic_params
        self.steps = 0
        self._priors = p.priors
        layout = schur.Layout(*p.observations, p.camera, moving, *lenses, p.loss_scale**2)
        self._moving, self._shares = moving, Shares(layout, threaded=threaded)
        self.start = self._evaluate(p.pose, p.intrinsics, p.xyz)

        self._places = [(unknowns.node[r.parameters], unknowns.place[r.parameters]) for r in self.start.priors]
        joined, by_image = [nodes for nodes, _ in self._places], unknowns.intrinsic_nodes[p.camera]
        self._pattern = find_pattern(layout.start, layout.image, moving, by_image, joined, unknowns.width)
        self._free = np.nonzero(p.owner != FIXED)
        parameters = 6 * len(p.pose) + np.flatnonzero(p.owner != FIXED)
        self._free_places = unknowns.node[parameters], unknowns.place[parameters]
        self._solve_system = solve_dense
        if unknowns.width.sum() > _DENSE_UP_TO:
            from covimap.nodes.sfm.geometry.adjustment.iterative import TwoLevelSolver  # most maps never need it

            self._solve_system = TwoLevelSolver(self._pattern, p.pose[:moving]).solve

    def solve_linear(self, state: _State, damping: float) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """The cameras' step and gradient, and the points' factors."""
        system, gradient, factors = self._shares.reduce(self._pattern, state.pose, state.intrinsics, state.xyz, damping)
        for prior, place in zip(state.priors, self._places, strict=True):
            add_residuals(self._pattern, *place, prior.value, prior.jacobian, system, gradient)
        return self._solve_system(self._pattern, system, -gradient), gradient, factors

    def step(self, state: _State, damping: float) -> _State | None:
        """None if the system has no solution, or a lens would turn inside out."""
        self.steps += 1
        moving = self._moving
        step, _, factors = self.solve_linear(state, damping)
        if step is None or not np.isfinite(step).all():
            return None
        pose, intrinsics = state.pose.copy(), state.intrinsics.copy()
        pose[:moving] = stepped(pose[:moving], step[:moving])
        intrinsics[self._free] += step[self._free_places]
        if not (intrinsics[:, [FOCAL, ASPECT]] > 0).all():
            return None
        return self._evaluate(
            pose, intrinsics, self._shares.substitute(state.pose, state.intrinsics, state.xyz, factors, step)
        )

    def _evaluate(self, pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray) -> _State:
        priors = [prior.residuals(pose, intrinsics) for prior in self._priors]
        cost = self._shares.cost(pose, intrinsics, xyz) + sum(float(r.value @ r.value) for r in priors)
        return _State(pose, intrinsics, xyz, priors, cost)
