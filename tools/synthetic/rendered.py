"""A small town of textured boxes, rendered through a pinhole camera."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from covimap.protocol.cameras import Camera

_TEXELS_PER_UNIT = 56
_SKY = (200, 218, 238)
_SUPERSAMPLING = 2
# Centre x and z, width, depth, height.
_HOUSES = ((0, 0, 3, 3, 4), (-4, 1.5, 2.5, 4, 2.5), (3.8, -1, 2.5, 3, 2), (0.5, 4.2, 4, 2, 1.6), (-1, -4, 3, 2, 1.4))
_ANY_HOUSE = (-5, -5, 1.5, 1.5, 1), (5, 5, 4, 4, 4)


@dataclass(frozen=True)
class _Face:
    corner: np.ndarray
    across: np.ndarray
    down: np.ndarray
    texture: np.ndarray


class Town:
    """Five houses on a ground 18 units wide, about the origin. Each seed gives other textures.

    Two towns still match by their outlines, unless their houses are `rearranged` too.
    """

    def __init__(self, seed: int = 0, width: int = 800, height: int = 600, *, rearranged: bool = False) -> None:
        self.width, self.height = width, height
        self.camera = Camera("SIMPLE_PINHOLE", (0.9 * width, width / 2, height / 2))
        self._random = np.random.default_rng(seed)
        self._faces = [self._face((-9, 0, -9), (18, 0, 0), (0, 0, 18), (105, 135, 85))]
        for x, z, wide, deep, high in self._random.uniform(*_ANY_HOUSE, (len(_HOUSES), 5)) if rearranged else _HOUSES:
            left, right, front, back = x - wide / 2, x + wide / 2, z - deep / 2, z + deep / 2
            wall = tuple(self._random.uniform((170, 130, 100), (225, 195, 165)))
            self._faces.append(self._face((left, -high, front), (wide, 0, 0), (0, 0, deep), (165, 85, 65)))
            self._faces += [self._face((left, -high, side), (wide, 0, 0), (0, high, 0), wall) for side in (front, back)]
            self._faces += [self._face((end, -high, front), (0, 0, deep), (0, high, 0), wall) for end in (left, right)]

    def _face(self, *vectors: tuple[float, ...]) -> _Face:
        corner, across, down, colour = (np.array(vector, float) for vector in vectors)
        width, height = (int(np.linalg.norm(side) * _TEXELS_PER_UNIT) for side in (across, down))
        shade = np.zeros((height, width), np.float32)
        for _ in range(width * height // 350):
            place, size = self._random.integers((width, height)), int(2 + self._random.exponential(5))
            corners = place + self._random.integers(-size, size + 1, (4, 2))
            cv2.fillPoly(shade, [corners.astype(np.int32)], float(self._random.normal(0, 0.3)))
        for cell in (4, 9, 24):
            noise = self._random.normal(0, 0.08, (height // cell + 2, width // cell + 2)).astype(np.float32)
            shade += cv2.resize(noise, (width, height), interpolation=cv2.INTER_CUBIC)
        texture = np.clip(colour * (1 + cv2.GaussianBlur(shade, (0, 0), 0.7)[..., None]), 1, 255).astype(np.uint8)
        return _Face(corner, across / width, down / height, texture)

    def render(self, cam_from_world: np.ndarray, zoom: float = 1.0) -> np.ndarray:
        """Render a view as RGB (height, width, 3) uint8. `zoom` multiplies the focal length."""
        size = self.width * _SUPERSAMPLING, self.height * _SUPERSAMPLING
        focal = self.camera.params[0] * zoom * _SUPERSAMPLING
        intrinsics = np.array([[focal, 0, size[0] / 2 - 0.5], [0, focal, size[1] / 2 - 0.5], [0, 0, 1]])
        picture, nearness = np.empty((size[1], size[0], 3), np.uint8), np.zeros(size[::-1], np.float32)
        picture[:] = _SKY
        rotation, translation = cam_from_world[:, :3], cam_from_world[:, 3]
        for face in self._faces:
            plane = [rotation @ face.across, rotation @ face.down, rotation @ face.corner + translation]
            _draw(face.texture, intrinsics @ np.column_stack(plane), picture, nearness)
        return cv2.resize(picture, (self.width, self.height), interpolation=cv2.INTER_AREA)

    def write_photos(self, folder: Path, poses: np.ndarray, prefix: str = "view") -> dict[str, np.ndarray]:
        """Write a JPEG for each pose, and return the true poses by file name."""
        folder.mkdir(parents=True, exist_ok=True)
        truth = {f"{prefix}-{number:03d}.jpg": pose for number, pose in enumerate(poses)}
        for name, pose in truth.items():
            Image.fromarray(self.render(pose)).save(folder / name, quality=92)
        return truth


def _draw(texture: np.ndarray, pixel_from_texel: np.ndarray, picture: np.ndarray, nearness: np.ndarray) -> None:
    """Paint a face wherever it is nearer than what is there. `nearness` holds inverse depths."""
    height, width = texture.shape[:2]
    corners = pixel_from_texel @ np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
    low, high = np.zeros(2, int), np.array(nearness.shape[::-1])
    if (corners[2] > 0).all():
        pixels = corners[:2] / corners[2]
        low, high = np.clip([pixels.min(axis=1) - 2, pixels.max(axis=1) + 2], low, high).astype(int)
    if (high <= low).any() or abs(np.linalg.det(pixel_from_texel)) < 1e-9:
        return
    back = np.linalg.inv(pixel_from_texel) @ np.array([[1, 0, low[0]], [0, 1, low[1]], [0, 0, 1]])
    size, flags = tuple((high - low).tolist()), cv2.WARP_INVERSE_MAP
    colours = cv2.warpPerspective(texture, back, size, flags=flags | cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    inside = cv2.warpPerspective(texture[..., 0], back, size, flags=flags | cv2.INTER_NEAREST)
    by_column, by_row = back[2, 0] * np.arange(size[0]), back[2, 1] * np.arange(size[1]) + back[2, 2]
    near = by_column.astype(np.float32) + by_row.astype(np.float32)[:, None]
    region = np.s_[low[1] : high[1], low[0] : high[0]]
    visible = (inside > 0) & (near > nearness[region])
    np.copyto(picture[region], colours, where=visible[..., None])
    np.copyto(nearness[region], near, where=visible)
