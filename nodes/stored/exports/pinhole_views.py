"""Cut a panorama or a very wide fisheye into several pinhole views, since no single one holds it."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.stored.exports.rolling_shutter import ShutterWarp
from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera

_WIDEST_SINGLE_DEG = 130  # one undistorted image keeps about 105 of them
_CUBE = {"front": (0, 0), "right": (90, 0), "back": (180, 0), "left": (-90, 0), "up": (0, 90), "down": (0, -90)}
_RING = ("right", "down-right", "down-left", "left", "up-left", "up-right")
_RING_HALF_DEG = 35
_MIN_TURN_DEG = 20  # a view that is turned less shows nothing beyond the front one
_STRIP_ROWS = 128
_BORDER = np.array([p for t in np.linspace(-1, 1, 17) for p in ((t, -1), (t, 1), (-1, t), (1, t))])


@dataclass(frozen=True)
class PinholeView:
    """A square pinhole view from the centre of a `source` camera, with the source's central resolution."""

    name: str
    source: Camera
    view_from_cam: np.ndarray
    half_deg: float

    @property
    def width(self) -> int:
        return max(2, round(2 * optics.focal_lengths(self.source)[0] * np.tan(np.radians(self.half_deg))))

    @property
    def height(self) -> int:
        return self.width

    @property
    def camera(self) -> Camera:
        focal = float(self.width / 2 / np.tan(np.radians(self.half_deg)))
        return Camera("PINHOLE", (focal, focal, self.width / 2, self.width / 2))

    def rays(self, across: np.ndarray) -> np.ndarray:
        """Return rays (n, 3) in the source's frame, for coordinates (n, 2) from -1 to 1 across the view."""
        return np.column_stack([across * np.tan(np.radians(self.half_deg)), np.ones(len(across))]) @ self.view_from_cam

    def pixels(self, rgb: np.ndarray, warp: ShutterWarp | None = None) -> np.ndarray:
        result = np.empty((self.width, self.width, *rgb.shape[2:]), rgb.dtype)
        steps = (2 * np.arange(self.width) + 1) / self.width - 1
        border = cv2.BORDER_WRAP if self.source.model == PANORAMA else cv2.BORDER_REPLICATE
        for top in range(0, self.width, _STRIP_ROWS):
            grid = np.dstack(np.meshgrid(steps, steps[top : top + _STRIP_ROWS]))
            xy = optics.project(self.source, self.rays(grid.reshape(-1, 2))).astype(np.float32) - 0.5
            xy[np.isnan(xy[:, 0])] = 0, len(rgb) * (self.view_from_cam[2, 1] > 0)  # a pole has no longitude
            xy[:, 1] = xy[:, 1].clip(1, len(rgb) - 2)  # the poles do not wrap round
            x, y = xy.reshape(grid.shape).transpose(2, 0, 1).copy()
            places = warp(x, y) if warp else (x, y)
            result[top : top + _STRIP_ROWS] = cv2.remap(rgb, *places, cv2.INTER_CUBIC, borderMode=border)
        return result

    def positions(self, xy: np.ndarray) -> np.ndarray:
        """Return where pixels (n, 2) of the source lie in the view. Some lie outside it, or are NaN."""
        return optics.project(self.camera, optics.rays(self.source, xy) @ self.view_from_cam.T)


def pinhole_views(camera: Camera, width: int, height: int, seen: np.ndarray) -> list[PinholeView]:
    """Return pinhole views without blank pixels that cover a wide camera, or none if undistorting it will do.

    The pixels (n, 2) at which points were `seen` tell how far a fisheye's image circle reaches.
    """
    if camera.model == PANORAMA:
        turns = {name: Rotation.from_euler("YX", angles, degrees=True) for name, angles in _CUBE.items()}
        return [PinholeView(name, camera, turn.as_matrix().T, 45) for name, turn in turns.items()]
    if camera.model != FISHEYE or max(optics.field_of_view(camera, width, height)) <= _WIDEST_SINGLE_DEG:
        return []
    least_forward = optics.rays(camera, seen)[:, 2].min(initial=np.cos(np.radians(_WIDEST_SINGLE_DEG / 2)))

    def is_filled(view: PinholeView) -> bool:
        rays = view.rays(_BORDER)
        xy = optics.project(camera, rays)
        in_circle = rays[:, 2] >= least_forward * np.linalg.norm(rays, axis=1)
        return bool(in_circle.all() and ((xy >= 0) & (xy <= (width, height))).all())

    choices = [[PinholeView("front", camera, np.eye(3), half) for half in range(45, 0, -1)]]
    for name, azimuth in zip(_RING, np.linspace(0, 2 * np.pi, len(_RING), endpoint=False), strict=True):
        outmost_first = np.arange(np.degrees(np.arccos(least_forward)) - _RING_HALF_DEG, _MIN_TURN_DEG, -1)
        turned = Rotation.from_rotvec(np.outer(outmost_first, (np.sin(azimuth), -np.cos(azimuth), 0)), degrees=True)
        choices.append([PinholeView(name, camera, turn, _RING_HALF_DEG) for turn in turned.as_matrix()])
    return [view for views in choices if (view := next(filter(is_filled, views), None))]
