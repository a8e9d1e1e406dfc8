"""Write coloured points as binary PLY."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from covimap.protocol.snapshot import ModelSnapshot


def write_ply(model: ModelSnapshot, path: Path, *, normals: bool = False, comments: Sequence[str] = ()) -> None:
    """Write a model's points. `normals` adds zero normals, for readers that require them."""
    floats = ["x", "y", "z", *(("nx", "ny", "nz") if normals else ())]
    vertices = np.zeros(len(model.xyz), [("floats", "<f4", len(floats)), ("colour", "u1", 3)])
    vertices["floats"][:, :3], vertices["colour"] = model.xyz, model.colours
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment {comment}" for comment in comments),
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in floats),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode("ascii", "replace") + vertices.tobytes())
