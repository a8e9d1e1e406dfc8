"""RootSIFT (Lowe 2004; Arandjelovic and Zisserman 2012), compiled.

It is several times faster than OpenCV's because it works at any size, not always the doubled one, describes only
the features that are kept, and samples each on a fixed grid.
"""

from typing import NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.compilation.simd import add_product, add_scaled, load, prefetch, store
from covimap.nodes.sfm.common.compilation.simd import spread as broadcast
from covimap.nodes.sfm.features.blur import blur
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.features.spread import select_features

_LEVELS = 3  # per octave
_BASE_BLUR = 1.6
_CAMERA_BLUR = 0.5
_EDGE_RATIO = 10.0
_BORDER = 5
_ANGLE_BINS = 36
_ANGLE_GRID = 15  # samples across nine times the feature's scale
_GRID = 20  # samples across five descriptor cells, each three times the feature's scale
_SECOND_PEAK = 0.8
_PER_CELL = _GRID // 5
_DIRECTIONS = 256  # steps in which a sample's direction is shared between two bins


class _Tables(NamedTuple):
    """Lookup tables of the descriptor. In the last two, a row of 16 covers two adjacent cells of 8 directions."""

    angle_window: np.ndarray
    window: np.ndarray
    by_direction: np.ndarray  # (_DIRECTIONS, 16)
    by_place: np.ndarray  # (row, column, 2, 16): a sample's shares in the two cells above it and the two below


def _window(grid: int, sigma: float) -> np.ndarray:
    """Return Gaussian weights, in the layout of `_gradients`."""
    line = np.exp(-((np.arange(grid) - (grid - 1) / 2) ** 2) / (2 * sigma**2))
    return np.outer(line, np.pad(line, (0, 2))).ravel()


def _tables() -> _Tables:
    gaps = (np.arange(_DIRECTIONS)[:, None] + 0.5) * 8 / _DIRECTIONS - np.arange(16)
    far = (np.arange(_PER_CELL) + 0.5) / _PER_CELL
    shares = np.column_stack([1 - far, far])
    parts = (
        _window(_ANGLE_GRID, _ANGLE_GRID / 6),
        _window(_GRID, _GRID * 0.4),
        np.maximum(1 - np.abs((gaps + 4) % 8 - 4), 0),
        np.einsum("ri,cj->rcij", shares, shares.repeat(8, axis=1)),
    )
    return _Tables(*(np.ascontiguousarray(part, np.float32) for part in parts))


_TABLES = _tables()


def detect(
    grey: np.ndarray, zoom: float, options: ExtractionOptions, mask: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    height, width = grey.shape
    size = round(width * zoom), round(height * zoom)
    octaves = _scale_space(grey, size)
    sample = grey[::4, ::4] if mask is None or not mask[::4, ::4].any() else grey[::4, ::4][mask[::4, ::4]]
    darkest, brightest = np.percentile(sample, (0.5, 99.5))
    threshold = options.min_contrast * max(brightest - darkest, 64.0)

    found = [_find_extrema(octave, threshold) for octave in octaves]
    octave_of = np.repeat(np.arange(len(found)), [len(extrema) for extrema in found])
    extrema = np.concatenate(found)
    xy = (extrema[:, :2] * 2.0 ** octave_of[:, None] + 0.5) * (width / size[0], height / size[1])
    scales = _BASE_BLUR * 2.0 ** (octave_of + extrema[:, 2] / _LEVELS) / zoom
    # A coarse feature is found again from farther away than a fine one of the same contrast.
    kept = select_features(xy, extrema[:, 3] * np.sqrt(scales), grey.shape, options.max_features, mask)

    ranks, descriptors = [], []
    for number, octave in enumerate(octaves):
        here = np.flatnonzero(octave_of[kept] == number)
        here = here[np.argsort(kept[here])]  # in memory order
        owners, described = _describe(octave, extrema[kept[here]], _TABLES)
        ranks.append(here[owners])
        descriptors.append(described)
    rank = np.concatenate(ranks)
    order = np.argsort(rank, kind="stable")[: options.max_features]
    return xy[kept[rank[order]]], scales[kept[rank[order]]], np.concatenate(descriptors)[order]


def _scale_space(grey: np.ndarray, size: tuple[int, int]) -> list[np.ndarray]:
    """Return the Gaussian octaves (levels + 3, h, w) float32. Pixel x of one lies at pixel 2 x of the one before."""
    base = grey.astype(np.float32)
    if size != grey.shape[::-1]:
        base = cv2.resize(base, size, interpolation=cv2.INTER_CUBIC)
    blurs = _BASE_BLUR * 2.0 ** (np.arange(_LEVELS + 3) / _LEVELS)
    octaves: list[np.ndarray] = []
    while not octaves or min(base.shape) > 4 * _BORDER:
        octave = np.empty((_LEVELS + 3, *base.shape), np.float32)
        if octaves:
            octave[0] = base
        else:
            present = min(_CAMERA_BLUR * size[0] / grey.shape[1], 1.25)
            blur(base, np.sqrt(_BASE_BLUR**2 - present**2), octave[0])
        for level in range(1, _LEVELS + 3):
            blur(octave[level - 1], np.sqrt(blurs[level] ** 2 - blurs[level - 1] ** 2), octave[level])
        octaves.append(octave)
        base = octave[_LEVELS, ::2, ::2]
    return octaves


@inner
def _dog(octave: np.ndarray, level: int, y: int, x: int) -> float:
    return octave[level + 1, y, x] - octave[level, y, x]


@kernel
def _find_extrema(octave: np.ndarray, threshold: float) -> np.ndarray:
    """Return the extrema of the difference of Gaussians as rows (n, 4) of x, y, level and contrast."""
    _, height, width = octave.shape
    found = np.empty((height * width // 16 + 1, 4), np.float32)
    rows = np.zeros((_LEVELS + 2, 3, width), np.float32)  # the last three of each difference
    marks = np.zeros(width + 8, np.uint8)
    words = marks[: (width + 7) // 8 * 8].view(np.uint64)
    floor = np.float32(0.8 * threshold)
    count = 0
    for y in range(_BORDER - 1, height - _BORDER + 1):
        for level in range(_LEVELS + 2):
            _subtract(octave[level + 1, y], octave[level, y], rows[level, y % 3])
        for level in range(1, _LEVELS + 1 if y > _BORDER else 0):
            _mark_peaks(rows, level, y - 1, floor, marks)
            for word in range(len(words)):
                if words[word] == 0:
                    continue
                for x in range(max(8 * word, _BORDER), min(8 * word + 8, width - _BORDER)):
                    if marks[x] and count < len(found) and _is_peak_in_scale(octave, level, y - 1, x):
                        count += _refine(octave, level, y - 1, x, threshold, found[count])
    return found[:count].copy()


@inner
def _subtract(upper: np.ndarray, lower: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(out)):
        out[x] = upper[x] - lower[x]


@inner
def _mark_peaks(rows: np.ndarray, level: int, y: int, floor: np.float32, marks: np.ndarray) -> None:
    """Mark the extrema among eight neighbours in the level and two in scale. It has no branches, so it vectorises."""
    above, row, below = rows[level, (y - 1) % 3], rows[level, y % 3], rows[level, (y + 1) % 3]
    finer, coarser = rows[level - 1, y % 3], rows[level + 1, y % 3]
    for x in range(len(row) - 2):
        a, b, c, d, e = above[x], above[x + 1], above[x + 2], row[x], row[x + 2]
        f, g, h, v, i, j = below[x], below[x + 1], below[x + 2], row[x + 1], finer[x + 1], coarser[x + 1]
        high = (v > floor) & (v > a) & (v > b) & (v > c) & (v > d) & (v >= e) & (v >= f) & (v >= g) & (v >= h)
        low = (v < -floor) & (v < a) & (v < b) & (v < c) & (v < d) & (v <= e) & (v <= f) & (v <= g) & (v <= h)
        marks[x + 1] = (high & (v >= i) & (v >= j)) | (low & (v <= i) & (v <= j))


@inner
def _is_peak_in_scale(octave: np.ndarray, level: int, y: int, x: int) -> bool:
    value = _dog(octave, level, y, x)
    for dy in (0, -1, 1):
        for dx in (0, -1, 1):
            for other in (level - 1, level + 1):
                if (_dog(octave, other, y + dy, x + dx) - value) * value > 0:
                    return False
    return True


@inner
def _refine(octave: np.ndarray, s: int, y: int, x: int, threshold: float, out: np.ndarray) -> int:
    """Fit a quadratic around an extremum. Returns 1 if it is stable and was written to `out`."""
    _, height, width = octave.shape
    for _ in range(4):
        v = _dog(octave, s, y, x)
        left, right = _dog(octave, s, y, x - 1), _dog(octave, s, y, x + 1)
        up, down = _dog(octave, s, y - 1, x), _dog(octave, s, y + 1, x)
        finer, coarser = _dog(octave, s - 1, y, x), _dog(octave, s + 1, y, x)
        gx, gy, gs = (right - left) / 2, (down - up) / 2, (coarser - finer) / 2
        xx, yy, ss = left + right - 2 * v, up + down - 2 * v, finer + coarser - 2 * v
        xy = xs = ys = 0.0
        for i in (-1, 1):
            for j in (-1, 1):
                xy += i * j * _dog(octave, s, y + i, x + j) / 4
                xs += i * j * _dog(octave, s + i, y, x + j) / 4
                ys += i * j * _dog(octave, s + i, y + j, x) / 4
        a, b, c = yy * ss - ys * ys, xs * ys - xy * ss, xy * ys - xs * yy
        d, e, f = xx * ss - xs * xs, xy * xs - xx * ys, xx * yy - xy * xy
        determinant = xx * a + xy * b + xs * c
        if determinant == 0:
            return 0
        dx = -(a * gx + b * gy + c * gs) / determinant
        dy = -(b * gx + d * gy + e * gs) / determinant
        ds = -(c * gx + e * gy + f * gs) / determinant
        if abs(dx) <= 0.6 and abs(dy) <= 0.6:
            contrast = abs(v + (gx * dx + gy * dy + gs * ds) / 2)
            on_edge = (xx + yy) ** 2 * _EDGE_RATIO >= (_EDGE_RATIO + 1) ** 2 * f
            if on_edge or contrast < threshold or abs(ds) > 1:
                return 0
            out[0], out[1], out[2], out[3] = x + dx, y + dy, s + ds, contrast
            return 1
        x += (dx > 0.6) - (dx < -0.6)
        y += (dy > 0.6) - (dy < -0.6)
        if not (_BORDER <= x < width - _BORDER and _BORDER <= y < height - _BORDER):
            return 0
    return 0


@kernel
def _describe(octave: np.ndarray, extrema: np.ndarray, tables: _Tables) -> tuple[np.ndarray, np.ndarray]:
    """Return a descriptor (m, 128) for each main orientation of each extremum, after the extrema's rows (m,)."""
    owners = np.empty(2 * len(extrema), np.int64)
    descriptors = np.empty((2 * len(extrema), 128), np.uint8)
    work = np.zeros((3, (_GRID + 2) ** 2), np.float32)
    places = np.zeros(work.shape[1], np.uint32)
    votes, cells = np.empty((2, _ANGLE_BINS), np.float32), np.empty((6, 6, 8), np.float32)
    count = 0
    for n in range(len(extrema)):
        _fetch_ahead(octave, extrema[min(n + 1, len(extrema) - 1)])
        x, y, level = extrema[n, 0], extrema[n, 1], extrema[n, 2]
        image, scale = octave[int(level + 0.5)], _BASE_BLUR * 2.0 ** (level / _LEVELS)
        _gradients(image, x, y, 9 * scale / _ANGLE_GRID, 0.0, _ANGLE_GRID, tables.angle_window, work, places)
        for angle in _orientations(work[1], work[2], votes):
            if angle >= 0:
                _gradients(image, x, y, 15 * scale / _GRID, angle, _GRID, tables.window, work, places)
                _pool(work[1], work[2], tables, cells, descriptors[count])
                owners[count] = n
                count += 1
    return owners[:count], descriptors[:count]


@inner
def _fetch_ahead(octave: np.ndarray, extremum: np.ndarray) -> None:
    """Prefetch the pixels round the next feature: features lie so far apart that these are not in the cache."""
    (_, height, width), level = octave.shape, extremum[2]
    reach = int(9 * _BASE_BLUR * 2.0 ** (level / _LEVELS))
    centre = (int(level + 0.5) * height + int(extremum[1])) * width + int(extremum[0])
    for row in range(-reach, reach + 1):
        for column in range(-reach, reach + 8, 16):
            prefetch(octave, centre + row * width + column)


@inner
def _gradients(
    image: np.ndarray,
    x: float,
    y: float,
    step: float,
    angle: float,
    grid: int,
    window: np.ndarray,
    work: np.ndarray,
    places: np.ndarray,
) -> None:
    """Sample a rotated grid, and leave weighted magnitudes in `work[1]` and directions, in turns, in `work[2]`.

    Sample (row, column) is at `row * (grid + 2) + column`.
    """
    f32 = np.float32
    patch, magnitudes, directions = work[0], work[1], work[2]
    side = grid + 2
    cos, sin, half = f32(step * np.cos(angle)), f32(step * np.sin(angle)), f32((side - 1) / 2)
    last_x, last_y = f32(image.shape[1] - 1.01), f32(image.shape[0] - 1.01)
    pixels, width = image.flat, image.shape[1]
    for n in range(side * side):  # three passes, of which only the second cannot use vectors
        row = np.floor((f32(n) + f32(0.5)) / f32(side))
        r, c = row - half, f32(n) - row * f32(side) - half
        u, v = (
            min(max(f32(x) + c * cos - r * sin, f32(0)), last_x),
            min(max(f32(y) + c * sin + r * cos, f32(0)), last_y),
        )
        i, j = np.int32(v), np.int32(u)
        places[n], magnitudes[n], directions[n] = i * np.int32(width) + j, u - f32(j), v - f32(i)
    for n in range(side * side):
        at, across = np.uint64(places[n]), magnitudes[n]
        top = pixels[at] + across * (pixels[at + np.uint64(1)] - pixels[at])
        at += np.uint64(width)
        bottom = pixels[at] + across * (pixels[at + np.uint64(1)] - pixels[at])
        patch[n] = top + directions[n] * (bottom - top)

    left, right, up, down = patch[side:], patch[side + 2 :], patch[1:], patch[2 * side + 1 :]
    for n in range(grid * side - 2):
        dx, dy = right[n] - left[n], down[n] - up[n]
        magnitudes[n] = np.sqrt(dx * dx + dy * dy) * window[n]
        ax, ay = abs(dx), abs(dy)
        steep = ay > ax
        t = (ax if steep else ay) / ((ay if steep else ax) + f32(1e-12))
        turn = t * (f32(0.125) + f32(0.04345) * (f32(1) - t))  # the arctangent, to a quarter of a degree
        turn = f32(0.25) - turn if steep else turn
        turn = f32(0.5) - turn if dx < 0 else turn
        directions[n] = f32(0.99999) - turn if dy < 0 else turn


@inner
def _orientations(magnitudes: np.ndarray, directions: np.ndarray, votes: np.ndarray) -> tuple[float, float]:
    """Return the two main gradient directions in radians, negative where there is none."""
    bins = _ANGLE_BINS
    raw, smooth = votes[0], votes[1]
    for b in range(bins):
        raw[b] = 0
    for n in range(_ANGLE_GRID * (_ANGLE_GRID + 2) - 2):
        position = directions[n] * bins
        b = int(position)
        raw[b] += magnitudes[n] * (b + 1 - position)
        raw[b + 1 - bins] += magnitudes[n] * (position - b)
    for b in range(bins):
        smooth[b] = raw[b - 2] + raw[b + 2 - bins] + 4 * (raw[b - 1] + raw[b + 1 - bins]) + 6 * raw[b]
    first = second = -1.0
    highest = runner_up = 0.0
    for b in range(bins):
        before, height, after = smooth[b - 1], smooth[b], smooth[b + 1 - bins]
        if height > before and height >= after and height > runner_up:
            angle = (b + (before - after) / (2 * (before + after - 2 * height))) % bins * (2 * np.pi / bins)
            if height > highest:
                first, second, highest, runner_up = angle, first, height, highest
            else:
                second, runner_up = angle, height
    return first, second if runner_up >= _SECOND_PEAK * highest else -1.0


@inner
def _pool(magnitudes: np.ndarray, directions: np.ndarray, tables: _Tables, cells: np.ndarray, out: np.ndarray) -> None:
    """Spread the samples over 4 x 4 cells of 8 directions, and write the clipped, square-rooted histogram."""
    f32, zero = np.float32, broadcast(np.float32(0))
    for at in range(0, cells.size, 16):
        store(cells, at, zero)
    for j in range(5):
        for i in range(5):
            above = below = zero
            for row in range(_PER_CELL):
                for column in range(_PER_CELL):
                    n = np.uint64((_PER_CELL * i + row) * (_GRID + 2) + _PER_CELL * j + column)
                    step = np.int32(directions[n] * f32(_DIRECTIONS)) & (_DIRECTIONS - 1)
                    bins = add_scaled(zero, magnitudes[n], load(tables.by_direction, 16 * step))
                    at = 32 * (_PER_CELL * row + column)
                    above = add_product(above, bins, load(tables.by_place, at))
                    below = add_product(below, bins, load(tables.by_place, at + 16))
            at = 8 * (6 * i + j)
            store(cells, at, add_scaled(load(cells, at), 1.0, above))
            store(cells, at + 48, add_scaled(load(cells, at + 48), 1.0, below))
    energy = total = f32(1e-12)
    for i in range(1, 5):
        for j in range(1, 5):
            for b in range(8):
                energy += cells[i, j, b] ** 2
    ceiling = f32(0.2) * np.sqrt(energy)
    for i in range(1, 5):
        for j in range(1, 5):
            for b in range(8):
                cells[i, j, b] = min(cells[i, j, b], ceiling)
                total += cells[i, j, b]
    for i in range(4):
        for j in range(4):
            for b in range(8):
                out[32 * i + 8 * j + b] = min(f32(512) * np.sqrt(cells[i + 1, j + 1, b] / total) + f32(0.5), f32(255))
