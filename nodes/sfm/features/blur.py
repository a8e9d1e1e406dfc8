"""Gaussian blur, compiled. It gives OpenCV's result faster, by loading each pixel less often."""

import cv2
import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.compilation.simd import add_scaled, load, spread, store

_LANES = 16
_SPAN = 4 * _LANES
_ROWS = 4
_REACH = 3.3  # standard deviations


def blur(source: np.ndarray, sigma: float, target: np.ndarray) -> None:
    """Blur `source` into `target`, both contiguous (h, w) float32. The picture is mirrored at its edges."""
    radius = int(np.ceil(_REACH * sigma))
    if source.shape[1] < _SPAN or min(source.shape) <= radius + _ROWS:
        cv2.GaussianBlur(source, (2 * radius + 1,) * 2, sigma, dst=target)
    else:
        _blur(source, cv2.getGaussianKernel(2 * radius + 1, sigma, cv2.CV_32F).ravel(), target)


@kernel
def _blur(source: np.ndarray, weights: np.ndarray, target: np.ndarray) -> None:
    (height, width), radius = source.shape, len(weights) // 2
    rows, starts = np.empty((_ROWS, width + 2 * radius), np.float32), np.empty(2 * radius + _ROWS, np.int64)
    padded = np.zeros(len(weights) + 2 * (_ROWS - 1), np.float32)
    for n in range(len(weights)):
        padded[_ROWS - 1 + n] = weights[n]
    for step in range(0, height, _ROWS):
        top = min(step, height - _ROWS)
        for n in range(len(starts)):
            starts[n] = (height - 1 - abs(height - 1 - abs(top - radius + n))) * width
        _blur_vertically(source, starts, padded, rows, radius)
        for y in range(_ROWS):
            row = rows[y]
            for n in range(1, radius + 1):
                row[radius - n], row[radius + width - 1 + n] = row[radius + n], row[radius + width - 1 - n]
            _blur_horizontally(row, weights, target[top + y])


@inner
def _blur_vertically(source: np.ndarray, starts: np.ndarray, padded: np.ndarray, rows: np.ndarray, margin: int) -> None:
    """Blur four rows vertically, from the source's rows at `starts`. More sums would not fit AVX2's registers."""
    width = source.shape[1]
    for step in range(0, width, _LANES):
        x = min(step, width - _LANES)
        a = b = c = d = spread(np.float32(0))
        for n in range(len(starts)):
            pixels = load(source, starts[n] + x)
            a, b = add_scaled(a, padded[n + 3], pixels), add_scaled(b, padded[n + 2], pixels)
            c, d = add_scaled(c, padded[n + 1], pixels), add_scaled(d, padded[n], pixels)
        at, stride = margin + x, rows.shape[1]
        store(rows, at, a)
        store(rows, at + stride, b)
        store(rows, at + 2 * stride, c)
        store(rows, at + 3 * stride, d)


@inner
def _blur_horizontally(row: np.ndarray, weights: np.ndarray, target: np.ndarray) -> None:
    for step in range(0, len(target), _SPAN):
        x = min(step, len(target) - _SPAN)
        a = b = c = d = spread(np.float32(0))
        for n in range(len(weights)):
            at, weight = x + n, weights[n]
            a, b = add_scaled(a, weight, load(row, at)), add_scaled(b, weight, load(row, at + _LANES))
            c, d = add_scaled(c, weight, load(row, at + 2 * _LANES)), add_scaled(d, weight, load(row, at + 3 * _LANES))
        store(target, x, a)
        store(target, x + _LANES, b)
        store(target, x + 2 * _LANES, c)
        store(target, x + 3 * _LANES, d)
