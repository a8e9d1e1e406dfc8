"""Test whether any real camera could have the intrinsics that were calibrated."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import CX, CY
from covimap.nodes.sfm.geometry.cameras.projection import bearings, pixels
from covimap.protocol.cameras import FISHEYE, PANORAMA
from covimap.protocol.tables import Calibration

_VIEW_DEG = 2.0, 140.0  # that lenses without a fisheye's bending have


def why_impossible(intrinsics: np.ndarray, known: Calibration) -> str:
    """Return what no real lens does and this one would, in words for the user, or nothing."""
    if known.source == "given" or known.camera.model in (FISHEYE, PANORAMA):  # a fisheye's circle may end in the frame
        return ""
    if not (0 < intrinsics[CX] < known.width and 0 < intrinsics[CY] < known.height):
        return ""  # a corner of a larger picture, whose edges say nothing of the lens
    sides = np.array([[share * known.width, intrinsics[CY]] for share in (0.05, 0.95)], np.float32)
    rays = bearings(intrinsics, sides)
    if not np.abs(pixels(intrinsics, rays) - sides).max() < 1:
        return "its distortion folds the picture back on itself"
    view_deg = np.degrees(np.arccos(np.clip(rays[0] @ rays[1], -1, 1)))
    if not _VIEW_DEG[0] < view_deg < _VIEW_DEG[1]:
        return f"it is {view_deg:.0f} degrees wide, and keeps lines straight"
    return ""
