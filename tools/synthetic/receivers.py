"""Simulate what a GPS receiver would report along a path."""

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.positions import Position
from covimap.protocol.world import Geodetic, from_enu

ORIGIN: Geodetic = (49.0, 8.4, 110.0)
ENU_FROM_PATH = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # a path's y axis points down


def true_enu(path: np.ndarray) -> np.ndarray:
    """Return the centres of poses (n, 3, 4), in metres east, north and up from `ORIGIN`."""
    return centres(path) @ ENU_FROM_PATH.T


def wandering(random: np.random.Generator, count: int, deviation_m: float, lasting: float) -> np.ndarray:
    """Return Gauss-Markov errors (count, 3) with this deviation on each axis and a time constant of `lasting` steps."""
    errors, kept = random.normal(0, deviation_m, (count, 3)), np.exp(-1 / lasting)
    for n in range(1, count):
        errors[n] = kept * errors[n - 1] + np.sqrt(1 - kept**2) * errors[n]
    return errors


def positions_at(enu: np.ndarray, accuracy_m: float | None = None) -> list[Position]:
    places = from_enu(enu, ORIGIN).tolist()
    return [Position(latitude, longitude, height, accuracy_m, accuracy_m) for latitude, longitude, height in places]
