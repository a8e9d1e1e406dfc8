"""The formats of an export."""

from enum import StrEnum


class Format(StrEnum):
    COLMAP = "colmap"
    COLMAP_TEXT = "colmap-text"
    PLY = "ply"
    TUM = "tum"
    KITTI = "kitti"
