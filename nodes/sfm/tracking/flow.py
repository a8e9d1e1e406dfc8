"""Pyramidal Lucas-Kanade, compiled. A row of its window is one vector, which makes it several times OpenCV's speed."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.compilation.simd import add_product, add_scaled, load, spread, store, total

_SIDE = 16  # of the window
_LEVELS = 5
_RETURN_LEVELS, _MAX_RETURN_ERROR_PX = 2, 0.7
_MARGIN = 20  # round each level, so that a window may hang over the edge
_REACH = _MARGIN - _SIDE // 2 - 3  # how far outside the picture a window's centre may lie
_ITERATIONS = 20
_CONVERGED_PX = 0.02
_COARSE_CONVERGED_PX = 0.1  # on a level that a finer one follows
_MIN_GRADIENT2 = 0.1  # grey levels a pixel, squared, in the window's weakest direction


class Pyramid(NamedTuple):
    """All levels in one array, each half as large as the last. `shapes[n]` is level n's start, width and height."""

    pixels: np.ndarray
    shapes: np.ndarray


def pyramid(grey: np.ndarray) -> Pyramid:
    levels = [grey]
    while len(levels) < _LEVELS and min(levels[-1].shape) > 2 * _SIDE:
        levels.append(cv2.pyrDown(levels[-1]))
    padded = [cv2.copyMakeBorder(level, *[_MARGIN] * 4, cv2.BORDER_REFLECT_101).ravel() for level in levels]
    starts = np.cumsum([0, *map(len, padded[:-1])])
    shapes = [(start, *level.shape[::-1]) for start, level in zip(starts, levels, strict=True)]
    return Pyramid(np.concatenate(padded, dtype=np.float32), np.array(shapes))


def follow_checked(first: Pyramid, second: Pyramid, xy: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the new positions (n, 2), and which of them pass the forward-backward check."""
    there, good = follow(first, second, xy, guess, _LEVELS)
    good &= ((there > 2) & (there < first.shapes[0, 1:] - 3)).all(axis=1)
    back, returned = follow(second, first, there[good], xy[good], _RETURN_LEVELS)
    good[good] = returned & (np.linalg.norm(back - xy[good], axis=1) < _MAX_RETURN_ERROR_PX)
    return there, good


@kernel
def follow(
    first: Pyramid, second: Pyramid, xy: np.ndarray, guess: np.ndarray, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the points `xy` (n, 2) of one image lie in another of its size, and which were found (n,)."""
    moved, found = np.empty_like(xy), np.zeros(len(xy), np.bool_)
    window = np.empty((5, _SIDE + 2, _SIDE), np.float32)
    for n in range(len(xy)):
        x, y = 1.0 * guess[n, 0], 1.0 * guess[n, 1]
        for level in range(min(levels, len(first.shapes)) - 1, -1, -1):
            shape, scale = first.shapes[level], 1 << level
            found[n] = False
            if _inside(shape, xy[n, 0] / scale, xy[n, 1] / scale):
                moments = _cut_window(first.pixels, shape, xy[n, 0] / scale, xy[n, 1] / scale, window)
                tolerance = _COARSE_CONVERGED_PX if level else _CONVERGED_PX
                x, y, found[n] = _align(second.pixels, shape, x / scale, y / scale, window, moments, tolerance)
                x, y = x * scale, y * scale
        moved[n, 0], moved[n, 1] = x, y
    return moved, found


@inner
def _inside(shape: np.ndarray, x: float, y: float) -> bool:
    return -_REACH < x < shape[1] + _REACH and -_REACH < y < shape[2] + _REACH


@inner
def _corner(shape: np.ndarray, x: float, y: float) -> tuple[int, int, float, float]:
    """Return the first pixel of the window round a point, the row stride, and the subpixel offsets."""
    x, y, stride = x + _MARGIN - (_SIDE - 1) / 2, y + _MARGIN - (_SIDE - 1) / 2, shape[1] + 2 * _MARGIN
    return shape[0] + int(y) * stride + int(x), stride, x - int(x), y - int(y)


@inner
def _interpolate(first: Any, second: Any, share: float) -> Any:
    return add_scaled(first, share, add_scaled(second, -1.0, first))


@inner
def _row(pixels: np.ndarray, at: int, across: float) -> Any:
    return _interpolate(load(pixels, at), load(pixels, at + 1), across)


@inner
def _cut_window(pixels: np.ndarray, shape: np.ndarray, x: float, y: float, window: np.ndarray) -> tuple[float, ...]:
    """Put the patch into `window[0]` and its Scharr gradients into `window[1:3]`, and return their second moments."""
    at, stride, across, down = _corner(shape, x, y)
    plane, zero = _SIDE * (_SIDE + 2), spread(np.float32(0))
    for row in range(_SIDE + 2):
        top = at + (row - 1) * stride
        left = _interpolate(_row(pixels, top - 1, across), _row(pixels, top + stride - 1, across), down)
        middle = _interpolate(_row(pixels, top, across), _row(pixels, top + stride, across), down)
        right = _interpolate(_row(pixels, top + 1, across), _row(pixels, top + stride + 1, across), down)
        store(window, _SIDE * row, middle)
        store(window, 3 * plane + _SIDE * row, add_scaled(right, -1.0, left))
        store(window, 4 * plane + _SIDE * row, _smoothed(left, middle, right))
    xx = xy = yy = zero
    for at in range(_SIDE, plane - _SIDE, _SIDE):
        slope, level = 3 * plane + at, 4 * plane + at
        gx = _smoothed(load(window, slope - _SIDE), load(window, slope), load(window, slope + _SIDE))
        gy = add_scaled(load(window, level + _SIDE), -1.0, load(window, level - _SIDE))
        store(window, plane + at, gx)
        store(window, 2 * plane + at, gy)
        xx, xy, yy = add_product(xx, gx, gx), add_product(xy, gx, gy), add_product(yy, gy, gy)
    return np.float64(total(xx)), np.float64(total(xy)), np.float64(total(yy))


@inner
def _smoothed(before: Any, middle: Any, after: Any) -> Any:
    return add_scaled(add_scaled(add_scaled(spread(np.float32(0)), 10 / 32, middle), 3 / 32, before), 3 / 32, after)


@inner
def _align(
    pixels: np.ndarray,
    shape: np.ndarray,
    x: float,
    y: float,
    window: np.ndarray,
    moments: tuple[float, ...],
    tolerance: float,
) -> tuple[float, float, bool]:
    xx, xy, yy = moments
    if not (xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / 2 > _MIN_GRADIENT2 * _SIDE**2:
        return x, y, False
    plane, inverse, last_x, last_y = _SIDE * (_SIDE + 2), 1 / (xx * yy - xy * xy), np.inf, np.inf
    for _ in range(_ITERATIONS):
        if not _inside(shape, x, y):
            return x, y, False
        at, stride, across, down = _corner(shape, x, y)
        above = _row(pixels, at, across)
        by_x = by_y = spread(np.float32(0))
        for row in range(1, _SIDE + 1):
            below = _row(pixels, at + row * stride, across)
            gap, above = add_scaled(_interpolate(above, below, down), -1.0, load(window, _SIDE * row)), below
            by_x = add_product(by_x, gap, load(window, plane + _SIDE * row))
            by_y = add_product(by_y, gap, load(window, 2 * plane + _SIDE * row))
        u, v = total(by_x), total(by_y)
        dx, dy = (xy * v - yy * u) * inverse, (xy * u - xx * v) * inverse
        if (dx + last_x) ** 2 + (dy + last_y) ** 2 < tolerance**2:  # it oscillates
            return x + dx / 2, y + dy / 2, True
        x, y, last_x, last_y = x + dx, y + dy, dx, dy
        if dx * dx + dy * dy < tolerance**2:
            break
    return x, y, True
