"""The steps of `schur` on shares of the points, side by side.

The shares depend on the problem alone, and are added up in their order, so any number of cores gives the same result.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from covimap.nodes.sfm.geometry.adjustment import schur
from covimap.nodes.sfm.geometry.adjustment.blocks import Pattern

Value = TypeVar("Value")

_SHARES = 4
_MIN_OBSERVATIONS = 20_000  # fewer take less time than waking the threads


class Shares:
    def __init__(self, layout: schur.Layout, *, threaded: bool) -> None:
        count = _SHARES if threaded and len(layout.image) >= _MIN_OBSERVATIONS else 1
        cuts = np.searchsorted(layout.start, np.arange(1, count) * len(layout.image) // count).tolist()
        self._shares = [
            (layout._replace(start=layout.start[first : end + 1]), slice(first, end))
            for first, end in pairwise([0, *cuts, len(layout.start) - 1])
        ]

    def cost(self, pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray) -> float:
        return sum(self._each(lambda layout, rows: schur.cost(layout, pose, intrinsics, xyz[rows])))

    def reduce(
        self, pattern: Pattern, pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray, damping: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = self._each(lambda layout, rows: schur.reduce(layout, pattern, pose, intrinsics, xyz[rows], damping))
        (system, gradient, _), *others = parts
        for other in others:
            system += other[0]
            gradient += other[1]
        return system, gradient, _joined([part[2] for part in parts])

    def substitute(
        self, pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray, factors: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        return _joined(
            self._each(lambda layout, rows: schur.substitute(layout, pose, intrinsics, xyz[rows], factors[rows], step))
        )

    def _each(self, work: Callable[[schur.Layout, slice], Value]) -> list[Value]:
        if len(self._shares) == 1:
            return [work(*self._shares[0])]
        with ThreadPoolExecutor(len(self._shares)) as threads:
            return list(threads.map(work, *zip(*self._shares, strict=True)))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]
