"""Write coloured points as binary PLY."""

from pathlib import Path

import numpy as np

from covimap.protocol.snapshot import Reconstruction


def write_ply(model: Reconstruction, path: Path) -> None:
    vertices = np.empty(len(model.xyz), [("xyz", "<f4", 3), ("colour", "u1", 3)])
    vertices["xyz"], vertices["colour"] = model.xyz, model.colours
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes())
