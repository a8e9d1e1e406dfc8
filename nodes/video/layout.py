"""Read how a video's frames hold a picture: interlaced, or as a sphere."""

import av
import cv2
import numpy as np

_BOTTOM_FIRST = (3, 5)  # of FFmpeg's AVFieldOrder
_BETWEEN_ROWS = np.array([[-1], [9], [9], [-1]], np.float32) / 16  # a cubic, halfway
_EQUIRECTANGULAR, _RECTILINEAR = 0, 4  # of AVSphericalProjection
_PROJECTIONS = {1: "a cube map", 2: "a part of a sphere", 3: "half a sphere"}
_PACKED_EYES = range(1, 8)  # of AVStereo3DType


def first_field(pixels: np.ndarray, field_order: int) -> np.ndarray:
    """Deinterlace (h, w) or (h, w, 3) pixels, by interpolating the later field's rows from the earlier one's."""
    first = int(field_order in _BOTTOM_FIRST)
    result, field = pixels.copy(), np.ascontiguousarray(pixels[first::2])
    if first:  # its first missing row lies above the field
        field = np.concatenate([field[:1], field])
    later = result[1 - first :: 2]
    later[:] = cv2.filter2D(field, -1, _BETWEEN_ROWS, anchor=(0, 1), borderType=cv2.BORDER_REPLICATE)[: len(later)]
    return result


def projection(frame: av.VideoFrame) -> str:
    """Return by the spherical metadata "" for a plain video, `equirectangular`, or in words what else it is."""
    if (kind := _kind(frame, "SPHERICAL")) in (None, _RECTILINEAR):
        return ""
    if _kind(frame, "STEREO3D") in _PACKED_EYES:
        return "stereoscopic"
    return "equirectangular" if kind == _EQUIRECTANGULAR else _PROJECTIONS.get(kind or 0, "")


def _kind(frame: av.VideoFrame, name: str) -> int | None:
    """Return the enumeration with which a structure of side data begins."""
    data = frame.side_data.get(name)
    return None if data is None else int(np.frombuffer(bytes(data), np.int32, 1)[0])
