"""The formats of an export, and the frames that it can be in."""

from enum import StrEnum


class Format(StrEnum):
    COLMAP = "colmap"
    COLMAP_TEXT = "colmap-text"
    PLY = "ply"
    TUM = "tum"
    KITTI = "kitti"
    NERFSTUDIO = "nerfstudio"
    SPLAT = "splat"
    DENSE = "dense"
    LAZ = "laz"
    GEOJSON = "geojson"


class Align(StrEnum):
    NONE = "none"
    UPRIGHT = "upright"
    SUBJECT = "subject"
    GPS = "gps"
