"""Resample an image for a PINHOLE camera whose principal point is the centre, which 3DGS takes for granted."""

import cv2
import numpy as np
import pycolmap

from covimap.nodes.stored.exports.rolling_shutter import ShutterWarp
from covimap.protocol.cameras import FISHEYE, Camera

_BORDER_SAMPLES = 65
_STRIP_ROWS = 128  # maps of the whole image would be larger than it
_MAX_GROWTH = 1.25  # of each side; a fisheye's rim would stretch without end


class Undistortion:
    """Undistorts to the largest centred window without blank pixels, which has `camera`, `width` and `height`."""

    name = ""
    view_from_cam = np.eye(3)

    def __init__(self, camera: Camera, width: int, height: int) -> None:
        self._source = pycolmap.Camera(model=camera.model, params=camera.params, width=width, height=height)
        self._named = camera.named()
        self._fisheye = camera.model == FISHEYE
        self._focal = np.array([self._source.focal_length_x, self._source.focal_length_y])
        size = np.array([width, height])
        self.width, self.height = (self._side(size, axis) for axis in (0, 1))
        self.camera = Camera("PINHOLE", (*self._focal.tolist(), self.width / 2, self.height / 2))

    def _side(self, size: np.ndarray, axis: int) -> int:
        reach = _MAX_GROWTH * size[axis] / 2
        for edge in (0, size[axis]):
            border = np.linspace(0, 1, _BORDER_SAMPLES)[:, None] * size
            border[:, axis] = edge
            offsets = np.abs(self._source.cam_from_img(border)[:, axis]) * self._focal[axis]
            reach = offsets[np.isfinite(offsets)].min(initial=reach)
        return max(2, int(2 * reach + 1e-6))

    def _maps(self, top: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        before, after = self._source.calibration_matrix(), self._source.calibration_matrix()
        after[:2, 2] = self.width / 2, self.height / 2 - top
        for matrix in (before, after):
            matrix[:2, 2] -= 0.5  # OpenCV has the first pixel's centre at zero
        names = ("k1", "k2", "k3", "k4") if self._fisheye else ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
        params = np.array([self._named.get(name, 0.0) for name in names])
        make = cv2.fisheye.initUndistortRectifyMap if self._fisheye else cv2.initUndistortRectifyMap
        return make(before, params, np.eye(3), after, (self.width, rows), cv2.CV_32FC1)

    def pixels(self, rgb: np.ndarray, warp: ShutterWarp | None = None) -> np.ndarray:
        result = np.empty((self.height, self.width, *rgb.shape[2:]), rgb.dtype)
        for top in range(0, self.height, _STRIP_ROWS):
            strip = result[top : top + _STRIP_ROWS]
            maps = self._maps(top, len(strip))
            strip[:] = cv2.remap(
                rgb, *(warp(*maps) if warp else maps), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
            )
        return result

    def positions(self, xy: np.ndarray) -> np.ndarray:
        """Return where pixels (n, 2) of the original lie in the result. Some lie outside it."""
        return self._source.cam_from_img(xy).reshape(-1, 2) * self._focal + (self.width / 2, self.height / 2)
