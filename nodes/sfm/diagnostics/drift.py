"""Tell drift round a loop from duplicate structure, by how much error the path between two images could build up."""

import numpy as np

from covimap.nodes.sfm.diagnostics.options import DRIFT
from covimap.nodes.sfm.scene.options import LoopOptions


def within_drift(
    path: np.ndarray, depth: float, options: LoopOptions, shift: float, turn_deg: float = 0.0, scale: float = 1.0
) -> bool:
    """Return whether a path of camera centres (n, 3), which see to about `depth`, could end with this error."""
    views = len(path)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum() + depth
    return bool(
        views > DRIFT.min_steps
        and shift <= length * min(options.max_drift, DRIFT.shift_per_step * views)
        and turn_deg <= min(DRIFT.max_turn_deg, DRIFT.turn_per_step_deg * views)
        and abs(np.log(scale)) <= DRIFT.stretch_per_step * views
    )
