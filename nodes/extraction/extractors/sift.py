"""RootSIFT (Lowe 2004; Arandjelovic and Zisserman 2012), compiled.

It is several times faster than OpenCV's because it works at any size, not always the doubled one, describes only
the features that are kept, and samples each on a fixed grid.
"""

import cv2
import numpy as np

from covimap.nodes.common.jit import inner, kernel
from covimap.nodes.extraction.options import ExtractionOptions
from covimap.nodes.extraction.spread import spread

_LEVELS = 3  # per octave
_BASE_BLUR = 1.6
_CAMERA_BLUR = 0.5
_EDGE_RATIO = 10.0
_BORDER = 5
_ANGLE_BINS = 36
_ANGLE_GRID = 15  # samples across nine times the feature's scale
_GRID = 20  # samples across five descriptor cells, each three times the feature's scale
_SECOND_PEAK = 0.8


def detect(grey: np.ndarray, zoom: float, options: ExtractionOptions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    height, width = grey.shape
    size = round(width * zoom), round(height * zoom)
    octaves = _scale_space(grey, size)
    darkest, brightest = np.percentile(grey[::4, ::4], (0.5, 99.5))
    threshold = options.min_contrast * max(brightest - darkest, 64.0)

    found = [_find_extrema(octave, threshold) for octave in octaves]
    octave_of = np.repeat(np.arange(len(found)), [len(extrema) for extrema in found])
    extrema = np.concatenate(found)
    xy = (extrema[:, :2] * 2.0 ** octave_of[:, None] + 0.5) * (width / size[0], height / size[1])
    scales = _BASE_BLUR * 2.0 ** (octave_of + extrema[:, 2] / _LEVELS) / zoom
    # A coarse feature is found again from farther away than a fine one of the same contrast.
    kept = spread(xy, extrema[:, 3] * np.sqrt(scales), grey.shape, options.max_features)

    ranks, descriptors = [], []
    for number, octave in enumerate(octaves):
        here = np.flatnonzero(octave_of[kept] == number)
        here = here[np.argsort(kept[here])]  # in memory order
        owners, described = _describe(octave, extrema[kept[here]])
        ranks.append(here[owners])
        descriptors.append(described)
    rank = np.concatenate(ranks)
    order = np.argsort(rank, kind="stable")[: options.max_features]
    return xy[kept[rank[order]]], scales[kept[rank[order]]], np.concatenate(descriptors)[order]


def _scale_space(grey: np.ndarray, size: tuple[int, int]) -> list[np.ndarray]:
    """Octaves (levels + 3, h, w) float32. Pixel x of one lies at pixel 2 x of the one before."""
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
            _blur(base, np.sqrt(_BASE_BLUR**2 - present**2), octave[0])
        for level in range(1, _LEVELS + 3):
            _blur(octave[level - 1], np.sqrt(blurs[level] ** 2 - blurs[level - 1] ** 2), octave[level])
        octaves.append(octave)
        base = octave[_LEVELS, ::2, ::2]
    return octaves


def _blur(source: np.ndarray, sigma: float, target: np.ndarray) -> None:
    taps = 2 * int(np.ceil(3.3 * sigma)) + 1
    cv2.GaussianBlur(source, (taps, taps), sigma, dst=target)


@inner
def _dog(octave: np.ndarray, level: int, y: int, x: int) -> float:
    return octave[level + 1, y, x] - octave[level, y, x]


@kernel
def _find_extrema(octave: np.ndarray, threshold: float) -> np.ndarray:
    """Rows of x, y, level and contrast, for the extrema of the difference of Gaussians."""
    _, height, width = octave.shape
    found = np.empty((height * width // 16 + 1, 4), np.float32)
    rows = np.zeros((3, width), np.float32)
    marks = np.zeros(width + 8, np.uint8)
    words = marks[: (width + 7) // 8 * 8].view(np.uint64)
    floor = np.float32(0.8 * threshold)
    count = 0
    for level in range(1, _LEVELS + 1):
        for y in range(_BORDER - 1, height - _BORDER + 1):
            above, row, below = rows[(y - 2) % 3], rows[(y - 1) % 3], rows[y % 3]
            upper, lower = octave[level + 1, y], octave[level, y]
            for x in range(width):
                below[x] = upper[x] - lower[x]
            if y <= _BORDER:
                continue
            _mark_peaks(above, row, below, floor, marks)
            for word in range(len(words)):
                if words[word] == 0:
                    continue
                for x in range(max(8 * word, _BORDER), min(8 * word + 8, width - _BORDER)):
                    if marks[x] and count < len(found) and _is_peak_in_scale(octave, level, y - 1, x):
                        count += _refine(octave, level, y - 1, x, threshold, found[count])
    return found[:count].copy()


@inner
def _mark_peaks(above: np.ndarray, row: np.ndarray, below: np.ndarray, floor: np.float32, marks: np.ndarray) -> None:
    """Free of branches, so that it compiles to vector instructions."""
    for x in range(len(row) - 2):
        a, b, c, d, e = above[x], above[x + 1], above[x + 2], row[x], row[x + 2]
        f, g, h, v = below[x], below[x + 1], below[x + 2], row[x + 1]
        high = (v > floor) & (v > a) & (v > b) & (v > c) & (v > d) & (v >= e) & (v >= f) & (v >= g) & (v >= h)
        low = (v < -floor) & (v < a) & (v < b) & (v < c) & (v < d) & (v <= e) & (v <= f) & (v <= g) & (v <= h)
        marks[x + 1] = high | low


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
def _describe(octave: np.ndarray, extrema: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One descriptor for each main orientation of each extremum, and the extremum's row."""
    owners = np.empty(2 * len(extrema), np.int64)
    descriptors = np.empty((2 * len(extrema), 128), np.uint8)
    work = np.zeros((3, (_GRID + 2) ** 2), np.float32)
    angle_window, window = _window(_ANGLE_GRID, _ANGLE_GRID / 6), _window(_GRID, _GRID * 0.4)
    votes, cells = np.empty((2, _ANGLE_BINS), np.float32), np.empty((6, 6, 9), np.float32)
    count = 0
    for n in range(len(extrema)):
        x, y, level = extrema[n, 0], extrema[n, 1], extrema[n, 2]
        image, scale = octave[int(level + 0.5)], _BASE_BLUR * 2.0 ** (level / _LEVELS)
        _gradients(image, x, y, 9 * scale / _ANGLE_GRID, 0.0, _ANGLE_GRID, angle_window, work)
        for angle in _orientations(work[1], work[2], votes):
            if angle >= 0:
                _gradients(image, x, y, 15 * scale / _GRID, angle, _GRID, window, work)
                _pool(work[1], work[2], cells, descriptors[count])
                owners[count] = n
                count += 1
    return owners[:count], descriptors[:count]


@kernel
def _window(grid: int, sigma: float) -> np.ndarray:
    """Gaussian weights, in the layout of `_gradients`."""
    weights = np.zeros(grid * (grid + 2), np.float32)
    for row in range(grid):
        for column in range(grid):
            distance2 = (row - (grid - 1) / 2) ** 2 + (column - (grid - 1) / 2) ** 2
            weights[row * (grid + 2) + column] = np.exp(-distance2 / (2 * sigma**2))
    return weights


@inner
def _gradients(
    image: np.ndarray, x: float, y: float, step: float, angle: float, grid: int, window: np.ndarray, work: np.ndarray
) -> None:
    """Sample a turned grid, and leave weighted magnitudes in `work[1]` and directions, in turns, in `work[2]`.

    Sample (row, column) is at `row * (grid + 2) + column`.
    """
    f32 = np.float32
    patch, magnitudes, directions = work[0], work[1], work[2]
    side = grid + 2
    cos, sin, half = f32(step * np.cos(angle)), f32(step * np.sin(angle)), f32((side - 1) / 2)
    last_x, last_y = f32(image.shape[1] - 1.01), f32(image.shape[0] - 1.01)
    for row in range(side):
        start_x = f32(x) - half * cos - (f32(row) - half) * sin
        start_y = f32(y) - half * sin + (f32(row) - half) * cos
        for column in range(side):
            u = min(max(start_x + f32(column) * cos, f32(0)), last_x)
            v = min(max(start_y + f32(column) * sin, f32(0)), last_y)
            i, j = np.uint32(v), np.uint32(u)
            below, beside, across = i + np.uint32(1), j + np.uint32(1), u - f32(j)
            top = image[i, j] + across * (image[i, beside] - image[i, j])
            bottom = image[below, j] + across * (image[below, beside] - image[below, j])
            patch[np.uint32(row * side + column)] = top + (v - f32(i)) * (bottom - top)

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
    """The two main gradient directions in radians, negative where there is none."""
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
def _pool(magnitudes: np.ndarray, directions: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Spread the samples over 4 x 4 cells of 8 directions, and write the clipped, square-rooted histogram."""
    f32, per_cell = np.float32, _GRID // 5
    for i in range(6):
        for j in range(6):
            for b in range(9):
                cells[i, j, b] = 0
    for row in range(_GRID):
        i, down = row // per_cell, f32((row % per_cell + 0.5) / per_cell)
        for column in range(_GRID):
            j, across = column // per_cell, f32((column % per_cell + 0.5) / per_cell)
            n = row * (_GRID + 2) + column
            position = directions[n] * f32(8)
            lower = np.uint32(position)
            after = magnitudes[n] * (position - f32(lower))
            before = magnitudes[n] - after
            for di in range(2):
                for dj in range(2):
                    weight = (down if di else f32(1) - down) * (across if dj else f32(1) - across)
                    cells[i + di, j + dj, lower] += weight * before
                    cells[i + di, j + dj, lower + np.uint32(1)] += weight * after
    energy = total = f32(1e-12)
    for i in range(1, 5):
        for j in range(1, 5):
            cells[i, j, 0] += cells[i, j, 8]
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
