"""The mode that a user asks of a camera device."""

import re
from typing import Annotated

import msgspec

from covimap.protocol.errors import UsageError

# FFmpeg's names, by Video4Linux's codes. At the same rate the earlier is preferred: it loses less.
FORMATS = {
    "YUYV": "yuyv422",
    "UYVY": "uyvy422",
    "422P": "yuv422p",
    "YU12": "yuv420p",
    "NV12": "nv12",
    "BGR3": "bgr24",
    "RGB3": "rgb24",
    "MJPG": "mjpeg",
    "JPEG": "mjpeg",
    "H264": "h264",
    "GREY": "gray",
    "Y16 ": "gray16le",
}

_Side = Annotated[int, msgspec.Meta(gt=0, le=65_536)]


class Capture(msgspec.Struct, frozen=True):
    """A camera's mode. Whatever is None is left to be chosen."""

    size: tuple[_Side, _Side] | None = None
    rate: Annotated[float, msgspec.Meta(ge=0.01, le=10_000)] | None = None
    format: str | None = None

    def __str__(self) -> str:
        parts = self.size and "{}x{}".format(*self.size), self.rate and f"{self.rate:.4g}", self.format
        return ",".join(part for part in parts if part)


def parse_capture(text: str | None) -> Capture:
    """Parse any of a size, a rate and a format, as in `1280x720,30,mjpeg`."""
    given: dict[str, object] = {}
    parts = [] if text is None else [part.strip().lower() for part in text.split(",")]
    for part in parts:
        if size := re.fullmatch(r"([0-9]{1,9})x([0-9]{1,9})", part):
            given["size"] = int(size[1]), int(size[2])
        elif re.fullmatch(r"[0-9]+(\.[0-9]+)?", part):
            given["rate"] = float(part)
        elif part in FORMATS.values() or part.upper() in FORMATS:
            given["format"] = FORMATS.get(part.upper(), part)
        else:
            raise UsageError(
                f"capture mode {text!r}: {part!r} is not a size like 1280x720, a rate like 30, "
                f"or one of {', '.join(dict.fromkeys(FORMATS.values()))}"
            )
    if len(given) < len(parts):
        raise UsageError(f"capture mode {text!r}: give at most one size, one rate and one format")
    try:
        return msgspec.convert(given, Capture)
    except msgspec.ValidationError:
        raise UsageError(f"capture mode {text!r}: no camera has this size or rate") from None
