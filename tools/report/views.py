"""A model from above and from the side, laid out in the pixels of a picture."""

import io
from dataclasses import dataclass
from typing import Self

import numpy as np
from PIL import Image

from covimap.nodes.stored.exports.upright import upright_from_world
from covimap.protocol.snapshot import ModelSnapshot

WIDTH = 900
_MAX_HEIGHT, _MIN_HEIGHT, _MARGIN = 640, 140, 28
_STRAY_SHARE = 0.02  # of the points, at each end of an axis, which may fall outside the picture
_MAX_POINTS = 400_000
_GROUND = (23, 28, 36)


@dataclass(frozen=True)
class OrthographicView:
    """`picture_from_map` (3, 4) gives pixels right and down, and a third number that rises towards the eye."""

    picture_from_map: np.ndarray
    height: int
    width: int = WIDTH

    @classmethod
    def along(cls, axes: np.ndarray, xyz: np.ndarray, centres: np.ndarray) -> Self:
        """Return the view with these `axes` (3, 3) that holds every camera and most points."""
        held = centres @ axes.T
        if len(xyz):
            held = np.vstack([held, np.quantile(xyz @ axes.T, [_STRAY_SHARE, 1 - _STRAY_SHARE], axis=0)])
        size, middle = np.maximum(np.ptp(held, axis=0), 1e-9), (held.min(axis=0) + held.max(axis=0)) / 2
        scale = min((WIDTH - 2 * _MARGIN) / size[0], (_MAX_HEIGHT - 2 * _MARGIN) / size[1])
        height = max(round(scale * size[1]) + 2 * _MARGIN, _MIN_HEIGHT)
        return cls(np.column_stack([scale * axes, (WIDTH / 2, height / 2, 0) - scale * middle]), height)

    @property
    def pixels_per_unit(self) -> float:
        return float(np.linalg.norm(self.picture_from_map[0, :3]))

    def direction(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self.picture_from_map[:2, :3].T / self.pixels_per_unit

    def place(self, xyz: np.ndarray) -> np.ndarray:
        return xyz @ self.picture_from_map[:2, :3].T + self.picture_from_map[:2, 3]

    def jpeg(self, xyz: np.ndarray, colours: np.ndarray) -> bytes:
        """Render the points at twice the view's size, the nearer over the farther."""
        step = 1 + len(xyz) // _MAX_POINTS
        order = np.argsort(xyz[::step] @ self.picture_from_map[2, :3])
        at, colours = np.floor(2 * self.place(xyz[::step][order])), colours[::step][order]
        size = np.array([2 * self.width, 2 * self.height])
        inside = ((at >= 0) & (at < size - 2)).all(axis=1)
        (x, y), lit = at[inside].astype(int).T, 60 + colours[inside] * (195 / 255)  # dark points show too
        pixels = np.full((size[1], size[0], 3), _GROUND, np.uint8)
        for right, down in np.ndindex(2, 2) if len(x) > 30_000 else np.ndindex(3, 3):
            pixels[y + down, x + right] = lit
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=70)
        return file.getvalue()


def plan_and_side(model: ModelSnapshot) -> tuple[OrthographicView, OrthographicView]:
    """Return a plan, north up if that is known, and a side view across the cameras' longest extent."""
    centres = np.array([image.centre for image in model.images])
    level = model.world.enu_rotation if model.world else upright_from_world(model)
    flat = (centres - centres.mean(axis=0)) @ level[:2].T
    longest = np.linalg.eigh(flat.T @ flat)[1][:, 1]
    across, up = np.copysign(1, longest[0]) * longest @ level[:2], level[2]
    right = across if model.world is None else level[0]
    plan = np.array([right, -np.cross(up, right), up])
    side = np.array([across, -up, -np.cross(up, across)])
    return OrthographicView.along(plan, model.xyz, centres), OrthographicView.along(side, model.xyz, centres)


def round_length(most: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most `most`."""
    power = 10.0 ** np.floor(np.log10(most))
    return float(power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= most))
