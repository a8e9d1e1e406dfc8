"""Read a COLMAP model with pycolmap, which trusts its files, and would read a cut one without end."""

import struct
from pathlib import Path
from typing import TYPE_CHECKING

from covimap.protocol.errors import CovimapError, describe_error, explaining

if TYPE_CHECKING:
    import pycolmap

_PARTS = ("cameras", "images", "points3D")


def model_folder(folder: Path) -> Path:
    """Return the folder if it holds a model, or else its `0`, `sparse` or `sparse/0`."""
    for place in (folder / below for below in ("", "0", "sparse", "sparse/0")):
        if any((place / f"images.{kind}").is_file() for kind in ("bin", "txt")):
            return place
    raise CovimapError(f"{folder}: no COLMAP model is here, with an images.bin or an images.txt")


def read_model(folder: Path) -> "pycolmap.Reconstruction":
    """Return the model of a `model_folder`. Raises CovimapError with the file and the cause."""
    import pycolmap

    found = model_folder(folder)
    kind = "bin" if (found / "images.bin").is_file() else "txt"
    for path in (found / f"{part}.{kind}" for part in _PARTS):
        with explaining(f"{path}: cannot be read"), path.open("rb") as file:
            if kind == "bin" and not _is_whole(path.stem, file.read()):
                raise CovimapError(f"{path}: the file is cut short or damaged")
    try:
        return pycolmap.Reconstruction(found)
    except (ValueError, IndexError, RuntimeError, MemoryError) as error:
        raise CovimapError(f"{found}: not a usable COLMAP model: {describe_error(error)}") from None


def _is_whole(part: str, data: bytes) -> bool:
    """Return whether the records of a binary file end where it does."""
    import pycolmap

    try:
        (count,), at = struct.unpack_from("<Q", data), 8
        for _ in range(min(count, len(data))):
            if part == "cameras":
                model = pycolmap.CameraModelId(struct.unpack_from("<i", data, at + 4)[0])
                at += 24 + 8 * len(pycolmap.Camera.create_from_model_id(1, model, 1.0, 1, 1).params)
            elif part == "images":
                at = data.index(b"\0", at + 64) + 1
                at += 8 + 24 * struct.unpack_from("<Q", data, at)[0]
            else:
                at += 51 + 8 * struct.unpack_from("<Q", data, at + 43)[0]
    except (struct.error, ValueError, OverflowError):
        return False
    return at == len(data)
