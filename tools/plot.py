"""A picture of a model, from above and at an angle."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from covimap.nodes.stored.exports.upright import upright_from_world
from covimap.protocol.snapshot import ModelSnapshot

_SIDE_PX = 800
_BACKGROUND = (18, 20, 26)
_CAMERA_COLOUR = (255, 90, 70)
_CAMERA_SIZE = 0.025  # of the picture


def save_plot(model: ModelSnapshot, path: Path) -> None:
    picture = Image.new("RGB", (2 * _SIDE_PX, _SIDE_PX))
    for number, tilt_deg in enumerate((0, 62)):
        cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
        view_from_upright = np.array([[1, 0, 0], [0, -cos, -sin], [0, sin, -cos]])
        picture.paste(_view(model, view_from_upright @ upright_from_world(model)), (number * _SIDE_PX, 0))
    picture.save(path)


def _view(model: ModelSnapshot, view_from_world: np.ndarray) -> Image.Image:
    points = model.xyz @ view_from_world.T
    cameras = np.array([image.centre for image in model.images]) @ view_from_world.T
    extent = np.vstack([np.quantile(points, (0.01, 0.99), axis=0), cameras])[:, :2]
    middle, span = (extent.min(axis=0) + extent.max(axis=0)) / 2, 1.1 * np.ptp(extent, axis=0).max()

    def pixels(xyz: np.ndarray) -> np.ndarray:
        return ((xyz[:, :2] - middle) / span + 0.5) * _SIDE_PX

    canvas = np.full((_SIDE_PX, _SIDE_PX, 3), _BACKGROUND, np.uint8)
    order = np.argsort(-points[:, 2])
    x, y = pixels(points[order]).astype(int).T
    inside = (x >= 0) & (y >= 0) & (x < _SIDE_PX - 1) & (y < _SIDE_PX - 1)
    for dx, dy in np.ndindex(2, 2):
        canvas[y[inside] + dy, x[inside] + dx] = model.colours[order][inside]

    view = Image.fromarray(canvas)
    draw = ImageDraw.Draw(view)
    frustum = np.array([[-0.5, -0.35, 1], [0.5, -0.35, 1], [0.5, 0.35, 1], [-0.5, 0.35, 1]]) * _CAMERA_SIZE * span
    for image, centre in zip(model.images, cameras, strict=True):
        if not image.keyframe:
            draw.circle(pixels(centre[None])[0].tolist(), 1, _CAMERA_COLOUR)
            continue
        corners = centre + frustum @ image.cam_from_world[:, :3] @ view_from_world.T
        outline = pixels(np.vstack([centre, corners]))[[0, 1, 2, 0, 3, 4, 1, 0, 4, 3, 2]]
        draw.line(outline.ravel().tolist(), _CAMERA_COLOUR)
    return view
