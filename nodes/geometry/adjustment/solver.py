"""Levenberg-Marquardt on a `Problem`. Damping holds whatever the gauge leaves free while it iterates."""

import numpy as np

from covimap.nodes.geometry.adjustment import schur
from covimap.nodes.geometry.adjustment.blocks import add_residuals, find_pattern, solve_dense
from covimap.nodes.geometry.adjustment.problem import FIXED, Problem, Residuals
from covimap.nodes.geometry.adjustment.unknowns import Unknowns, arrange
from covimap.nodes.geometry.cameras.layout import ASPECT, FOCAL
from covimap.nodes.geometry.transforms import stepped

_FIRST_DAMPING, _MIN_DAMPING = 1e-5, 1e-9  # problems start near their minimum, where Gauss-Newton is best
_DENSE_UP_TO = 1800  # unknowns of the cameras; beyond, iterating is faster than factoring


def solve(problem: Problem, iterations: int, tolerance: float = 1e-4) -> float:
    """Adjust the problem in place until the cost falls by less than `tolerance` of itself. Returns the cost."""
    p, before, moving = problem, problem.pose, problem.gauge.moving
    unknowns = arrange(len(p.pose), moving, p.owner)
    layout = schur.Layout(*p.observations, p.camera, moving, unknowns.lens_nodes, unknowns.lens_terms, p.loss_scale**2)

    def evaluate(pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray) -> tuple[float, list[Residuals]]:
        residuals = [prior.residuals(pose, lens) for prior in p.priors]
        return schur.cost(layout, pose, lens, xyz) + sum(float(r.value @ r.value) for r in residuals), residuals

    cost, priors = evaluate(p.pose, p.lens, p.xyz)
    places = [(unknowns.node[prior.parameters], unknowns.place[prior.parameters]) for prior in priors]
    joined = [nodes for nodes, _ in places]
    pattern = find_pattern(layout.start, layout.image, moving, unknowns.lens_nodes[p.camera], joined, unknowns.width)
    solve_system = solve_dense
    if unknowns.width.sum() > _DENSE_UP_TO:
        from covimap.nodes.geometry.adjustment.iterative import TwoLevelSolver  # most maps never need it

        solve_system = TwoLevelSolver(pattern, p.pose[:moving]).solve

    damping = _FIRST_DAMPING
    for _ in range(iterations):
        system, gradient, factors = schur.reduce(layout, pattern, p.pose, p.lens, p.xyz, damping)
        for prior, place in zip(priors, places, strict=True):
            add_residuals(pattern, *place, prior.value, prior.jacobian, system, gradient)
        step = solve_system(pattern, system, -gradient)
        del system
        if step is None:
            damping *= 100
            continue
        if not np.isfinite(step).all():
            break
        pose, lens = _stepped_cameras(p, unknowns, step)
        xyz = schur.substitute(layout, p.pose, p.lens, p.xyz, factors, step)
        new_cost, new_priors = evaluate(pose, lens, xyz) if (lens[:, [FOCAL, ASPECT]] > 0).all() else (np.inf, [])
        if not new_cost <= cost:
            damping = max(30 * damping, _FIRST_DAMPING)
            continue
        p.pose, p.lens, p.xyz, gain, cost, priors = pose, lens, xyz, cost - new_cost, new_cost, new_priors
        if gain <= tolerance * cost:
            break
        damping = max(damping / 10, _MIN_DAMPING)
    p.restore_gauge(before)
    return cost


def _stepped_cameras(problem: Problem, unknowns: Unknowns, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pose, lens, moving = problem.pose.copy(), problem.lens.copy(), problem.gauge.moving
    pose[:moving] = stepped(pose[:moving], step[:moving])
    free = 6 * len(pose) + np.flatnonzero(problem.owner != FIXED)
    lens[np.nonzero(problem.owner != FIXED)] += step[unknowns.node[free], unknowns.place[free]]
    return pose, lens
