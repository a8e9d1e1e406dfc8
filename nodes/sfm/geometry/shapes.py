"""Compare two solutions for the same cameras."""

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres, unit


def shape_change_deg(before: np.ndarray, after: np.ndarray) -> float:
    """Return how far two solutions for the same cameras (n, 3, 4) differ, whatever their frames and scales.

    It is the median change in the pairs' relative rotations, or in their baselines if that is larger. A baseline's
    change is taken over the usual baseline, so that cameras which nearly coincide do not count for more.
    """

    def relative(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rotations, places = poses[:, :, :3], centres(poses)
        baselines = np.einsum("iab,ijb->ija", rotations, places - places[:, None])
        usual = np.sqrt(np.mean(np.sum(baselines**2, axis=2)))
        return np.einsum("iab,jcb->ijac", rotations, rotations), baselines / max(usual, 1e-300)

    turns, shifts = (new - old for old, new in zip(relative(before), relative(after), strict=True))
    chords = np.linalg.norm(turns, axis=(2, 3)) / np.sqrt(2), np.linalg.norm(shifts, axis=2)
    return float(np.degrees(max(map(np.median, chords))))


def pair_changes_deg(pose: np.ndarray, turn: np.ndarray, shift: np.ndarray, least_baseline: float = 0.0) -> np.ndarray:
    """Return the larger of the changes to each pair's rotation and to its direction (n, n), to first order.

    `turn` and `shift` (n, 3) are rotation vectors and motions of the centres, in the world's frame.
    """
    baseline = centres(pose) - centres(pose)[:, None]
    length = np.maximum(np.linalg.norm(baseline, axis=2, keepdims=True), least_baseline + 1e-30)
    sideways = np.cross(unit(baseline), (shift - shift[:, None] - np.cross(turn[:, None], baseline)) / length)
    return np.degrees(np.maximum(np.linalg.norm(sideways, axis=2), np.linalg.norm(turn - turn[:, None], axis=2)))
