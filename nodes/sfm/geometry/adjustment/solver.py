"""Levenberg-Marquardt on a `Problem`. Damping holds whatever the gauge leaves free while it iterates."""

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.blocks import solve_dense
from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.adjustment.reduced_system import Estimate, ReducedSystem

_FIRST_DAMPING, _MIN_DAMPING = 1e-5, 1e-9  # problems start near their minimum, where Gauss-Newton is best
_CORRECTING_DAMPING = 1e-4  # holds the soft directions, such as a focal length against depth, and leaves the stiff ones
_DENSE_UP_TO = 1800  # unknowns of the reduced system; beyond, iterating is faster than factoring


def solve(problem: Problem, iterations: int, tolerance: float = 1e-4, *, threaded: bool = False) -> float:
    """Adjust the problem in place until the cost falls by less than `tolerance` of itself, and return the cost."""
    stepper = _Stepper(problem, threaded=threaded)
    state, damping = stepper.system.start, _FIRST_DAMPING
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
    problem.take_solution(state.blocks, state.xyz)
    return state.cost


def expected_gain(problem: Problem) -> float:
    """Return by how much one Gauss-Newton step of the cameras would lower the cost, if the problem were linear."""
    stepper = _Stepper(problem)
    step, gradient, _ = stepper.solve_linear(stepper.system.start, _MIN_DAMPING)
    return 0.0 if step is None else -float(np.vdot(gradient, step))


class _Stepper:
    """Takes and counts damped steps, with the linear solver that suits the problem's size."""

    def __init__(self, problem: Problem, *, threaded: bool = False) -> None:
        self.steps = 0
        self.system = ReducedSystem(problem, threaded=threaded)
        self._solve_system = solve_dense
        if self.system.pattern.width.sum() > _DENSE_UP_TO:
            from covimap.nodes.sfm.geometry.adjustment.iterative import TwoLevelSolver  # most maps never need it

            self._solve_system = TwoLevelSolver(self.system.pattern, problem.pose[: problem.gauge.moving]).solve

    def solve_linear(self, at: Estimate, damping: float) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """Return the step and the gradient (nodes, WIDTH) of the reduced system, and the points' factors."""
        matrix, gradient, factors = self.system.linearise(at, damping)
        return self._solve_system(self.system.pattern, matrix, -gradient), gradient, factors

    def step(self, at: Estimate, damping: float) -> Estimate | None:
        """Return the next estimate, or None if the system has no solution or a block's new value is not valid."""
        self.steps += 1
        step, _, factors = self.solve_linear(at, damping)
        return None if step is None or not np.isfinite(step).all() else self.system.stepped(at, step, factors)
