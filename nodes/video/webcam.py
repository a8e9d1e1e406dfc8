"""Choose the mode of a Video4Linux camera. FFmpeg would take the first raw format, however slow USB makes it."""

import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import count

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.capture import FORMATS, Capture
from covimap.protocol.folder import opened

_FULL_RATE = 30.0  # more is only taken if the camera is set to it
_SAME_RATE = 0.01  # 29.97 is 30

# From linux/videodev2.h: the number of each request, and the size of its structure in 32-bit words.
_ENUM_FMT, _G_FMT, _G_PARM, _ENUM_FRAMESIZES, _ENUM_FRAMEINTERVALS = (2, 16), (4, 52), (21, 51), (74, 11), (75, 13)
_VIDEO_CAPTURE = _DISCRETE = 1


def choose_mode(path: str, wanted: Capture) -> Capture:
    """Return the mode that fits `wanted` and keeps the frame rate, at the camera's present size if none is wanted.

    A driver that lists no modes is just given `wanted`.
    """
    with opened(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY) as device:
        width, height = _ask(device, _G_FMT, _VIDEO_CAPTURE)[2:4]
        full_rate = max(_FULL_RATE, _present_rate(device))
        size = wanted.size or (width, height)
        modes = list(_modes(device, size, wanted.rate or full_rate))
    fitting = [
        mode
        for mode in modes
        if wanted.size in (None, mode.size)
        and wanted.format in (None, mode.format)
        and (wanted.rate is None or mode.rate is None or abs(mode.rate / wanted.rate - 1) < _SAME_RATE)
    ]
    if modes and not fitting:
        raise CovimapError(f"{path} has no mode {wanted}; it has {_listing(modes)}")

    def rank(mode: Capture) -> tuple[float, ...]:
        assert mode.size is not None
        rate = mode.rate or full_rate
        return (
            mode.size != size,
            abs(mode.size[0] * mode.size[1] - size[0] * size[1]),
            -round(min(rate, full_rate)),
            list(FORMATS.values()).index(mode.format or ""),
            abs(rate - full_rate),
        )

    best = min(fitting, key=rank, default=wanted)
    return Capture(best.size, best.rate or wanted.rate, best.format)


def _listing(modes: list[Capture]) -> str:
    rates: dict[Capture, list[str]] = {}
    for mode in modes:
        rates.setdefault(Capture(mode.size, None, mode.format), []).append(str(Capture(rate=mode.rate)) or "any rate")
    return "; ".join(f"{mode} at {', '.join(values)}" for mode, values in rates.items())


def _modes(device: int, size: tuple[int, int], rate: float) -> Iterator[Capture]:
    """Yield the camera's modes. Of a range of sizes or rates, the nearest to those given stands for it."""
    for description in _each(device, _ENUM_FMT, _VIDEO_CAPTURE):
        code = description[11]
        if name := FORMATS.get(code.to_bytes(4, "little").decode("latin-1")):
            for found in _sizes(device, code, size):
                modes = [Capture(found, each, name) for each in _rates(device, code, found, rate)]
                yield from modes or [Capture(found, None, name)]


def _sizes(device: int, code: int, size: tuple[int, int]) -> Iterator[tuple[int, int]]:
    def nearest(side: int, least: int, most: int, step: int) -> int:
        side = min(max(side, least), most)
        return side - (side - least) % max(step, 1)

    for _, _, kind, *sides in _each(device, _ENUM_FRAMESIZES, code):
        if kind == _DISCRETE:
            yield sides[0], sides[1]
        else:
            yield nearest(size[0], *sides[:3]), nearest(size[1], *sides[3:6])


def _rates(device: int, code: int, size: tuple[int, int], rate: float) -> Iterator[float]:
    for _, _, _, _, kind, *periods in _each(device, _ENUM_FRAMEINTERVALS, code, *size):
        if fastest := _rate(*periods[:2]):
            yield fastest if kind == _DISCRETE else min(max(rate, _rate(*periods[2:4])), fastest)


def _present_rate(device: int) -> float:
    with suppress(OSError):
        return _rate(*_ask(device, _G_PARM, _VIDEO_CAPTURE)[3:5])
    return 0.0


def _rate(seconds: int, frames: int) -> float:
    return frames / seconds if seconds else 0.0


def _each(device: int, request: tuple[int, int], *fields: int) -> Iterator[tuple[int, ...]]:
    try:
        for index in count():
            yield _ask(device, request, index, *fields)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTTY):  # the list has ended, or the driver has none
            raise


def _ask(device: int, request: tuple[int, int], *fields: int) -> tuple[int, ...]:
    number, words = request
    structure = struct.pack(f"{len(fields)}I", *fields).ljust(4 * words, b"\0")
    read_and_write = 3 << 30 | len(structure) << 16 | ord("V") << 8 | number
    return struct.unpack(f"{words}I", fcntl.ioctl(device, read_and_write, structure))
