"""Write coloured points as binary PLY."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from covimap.nodes.stored.exports.point_quality import PointCloud
from covimap.protocol.snapshot import ModelSnapshot

_TYPES = {"float": "<f4", "uchar": "u1"}  # COLMAP reads no integers


def write_ply(
    cloud: ModelSnapshot | PointCloud, path: Path, *, normals: bool = False, comments: Sequence[str] = ()
) -> None:
    """Write points, and what a `PointCloud` knows of them. `normals` adds zero ones, for readers that require them."""
    columns: list[tuple[str, str, np.ndarray | int]] = [
        ("float", axis, values) for axis, values in zip("xyz", cloud.xyz.T, strict=True)
    ]
    columns += [("float", f"n{axis}", 0) for axis in "xyz" if normals]
    columns += [("uchar", name, values) for name, values in zip(("red", "green", "blue"), cloud.colours.T, strict=True)]
    if not isinstance(cloud, ModelSnapshot):
        columns += [("float", "error", cloud.error), ("float", "track_length", cloud.track_length)]
    vertices = np.zeros(len(cloud.xyz), [(name, _TYPES[kind]) for kind, name, _ in columns])
    for _, name, values in columns:
        vertices[name] = values
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment {comment}" for comment in comments),
        f"element vertex {len(vertices)}",
        *(f"property {kind} {name}" for kind, name, _ in columns),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode("ascii", "replace") + vertices.tobytes())
