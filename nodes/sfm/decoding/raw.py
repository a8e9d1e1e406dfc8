"""Recognise camera raw files. Most are TIFF files whose first picture is a thumbnail, which Pillow would read."""

import io
import re
from collections.abc import Iterator, Mapping
from typing import Any

from PIL.ExifTags import Base
from PIL.TiffImagePlugin import ImageFileDirectory_v2

_TIFF = (b"II*\0", b"MM\0*")
_MARKS = (
    (0, (b"FUJIFILMCCD", b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"\0MRM", b"FOVb")),  # RAF, ORF, RW2, MRW, X3F
    (4, (b"ftypcrx",)),  # CR3
    (6, (b"HEAPCCDR",)),  # CRW
)
_MARKS_IN_TIFF = (b"CR\x02", b"IIII", b"MMMM")  # CR2 and IIQ, after the header
_SUFFIX = re.compile(
    r"\.(3fr|arw|cr[23w]|dcr|dng|erf|fff|gpr|iiq|kdc|mef|mos|mrw|nef|nrw|orf|pef|ra[fw]|rw[2l]|sr[2fw]|x3f)$", re.I
)
_SENSOR_DATA = (32803, 34892)  # photometric interpretations: colour filter array, linear raw
_MAKERS_COMPRESSIONS = (32767, 32769, 32770, 32772, 34713, 65000, 65535)
_SENSOR_TAGS = (Base.DNGVersion, Base.DNGPrivateData, Base.CFARepeatPatternDim)
_MAX_SUBDIRECTORIES = 16


def has_raw_name(name: str) -> bool:
    return bool(_SUFFIX.search(name))


def is_raw(data: bytes, name: str) -> bool:
    """Return whether the file is camera raw. Its name counts only for a TIFF, as some raw files are plain TIFFs."""
    if any(data.startswith(marks, at) for at, marks in _MARKS):
        return True
    if not data.startswith(_TIFF):
        return False
    if has_raw_name(name) or data.startswith(_MARKS_IN_TIFF, 8):
        return True
    try:
        first, *others = _directories(data)
        return (
            first.get(Base.NewSubfileType) == 1  # a reduced copy of another picture
            or any(map(_holds_sensor_data, (first, *others)))
            or any(other.get(Base.ImageWidth, 0) > first.get(Base.ImageWidth, 0) for other in others)
        )
    except Exception:  # damage of any kind, which decoding will report
        return False


def _holds_sensor_data(tags: Mapping[int, Any]) -> bool:
    return (
        tags.get(Base.PhotometricInterpretation) in _SENSOR_DATA
        or tags.get(Base.Compression) in _MAKERS_COMPRESSIONS
        or any(tag in tags for tag in _SENSOR_TAGS)
    )


def _directories(data: bytes) -> Iterator[ImageFileDirectory_v2]:
    """Yield the first TIFF directory and its subdirectories."""

    def read(offset: int) -> ImageFileDirectory_v2:
        directory, file = ImageFileDirectory_v2(data[:8]), io.BytesIO(data)
        file.seek(offset)
        directory.load(file)
        return directory

    yield (first := read(ImageFileDirectory_v2(data[:8]).next))
    below = first.get(Base.SubIFDs, ())
    yield from map(read, below[:_MAX_SUBDIRECTORIES] if isinstance(below, tuple) else [below])
