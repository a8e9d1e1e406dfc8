"""The shapes in a model's figures. Coordinates are pixels, right and down; the page gives each `kind` its colour."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covimap.protocol.quality import Judgement, PairQuality, ResidualGrid
from covimap.protocol.snapshot import ModelSnapshot, PosedImage
from covimap.tools.report.views import OrthographicView, round_length

_MAX_CAMERAS, _MAX_LINKS = 1200, 3000  # in a figure; those with a fault are drawn first
_SIGHT_PX = 12
_MIN_EXPLAINED = 0.5
_CELL_PX, _MIN_IN_CELL = 36, 10
_LEAST_FULL_ARROW_PX = 0.5  # so that a good lens has short arrows
_BY_GRAVITY = ("plain", "weak", "named", "unexplained")


class Stroke(NamedTuple):
    x: float
    y: float
    to_x: float
    to_y: float
    kind: str = "plain"
    label: str = ""


@dataclass(frozen=True)
class Figure:
    """A drawing. `bar` is its scale bar in metres and in pixels, if the scale is known."""

    width: int
    height: int
    strokes: list[Stroke]
    dots: list[Stroke]
    background: bytes = b""
    bar: tuple[float, float] | None = None


def _thinned(strokes: list[Stroke], most: int) -> list[Stroke]:
    """Subsample plain and faulty strokes separately. The faulty ones come last, and so are drawn on top."""
    plain, faulty = [s for s in strokes if s.kind == "plain"], [s for s in strokes if s.kind != "plain"]
    kept = plain[:: 1 + len(plain) // most] + faulty[:: 1 + len(faulty) // most]
    return sorted(kept, key=lambda stroke: _BY_GRAVITY.index(stroke.kind))


def _cameras(model: ModelSnapshot, judgement: Judgement, view: OrthographicView, sight_px: float) -> list[Stroke]:
    kinds = {image.name: "weak" for image in judgement.images if image.weak}
    faults = (finding for finding in judgement.quality.findings if finding.severity != "good")
    kinds |= {name: "named" for finding in faults for name in finding.images}
    images = _described(model)
    at = view.place(np.array([image.centre for image in images]))
    ends = at + sight_px * view.direction(np.array([image.cam_from_world[2, :3] for image in images]))
    lines = np.hstack([at, ends]).round(1).tolist()
    return _thinned(
        [
            Stroke(x, y, to_x, to_y, kinds.get(image.name, "plain"), image.name)
            for image, (x, y, to_x, to_y) in zip(images, lines, strict=True)
        ],
        _MAX_CAMERAS,
    )


def _described(model: ModelSnapshot) -> list[PosedImage]:
    return [image for image in model.images if image.id is not None]


def scene(model: ModelSnapshot, judgement: Judgement, view: OrthographicView) -> Figure:
    """Draw the points, and each camera with its viewing direction."""
    cameras, bar = _cameras(model, judgement, view, _SIGHT_PX), None
    if model.world is not None:
        pixels_per_metre = view.pixels_per_unit / model.world.metres_per_unit
        metres = round_length(view.width / 5 / pixels_per_metre)
        bar = metres, round(metres * pixels_per_metre, 1)
    return Figure(view.width, view.height, cameras, cameras, view.jpeg(model.xyz, model.colours), bar)


def _kind(link: PairQuality) -> str:
    return "unexplained" if link.explained < _MIN_EXPLAINED else "weak" if link.weak else "plain"


def match_graph(model: ModelSnapshot, judgement: Judgement, plan: OrthographicView) -> Figure:
    """Draw a line for each verified pair, in a plan that the cameras fill."""
    images = _described(model)
    centres = np.array([image.centre for image in images])
    view = OrthographicView.along(plan.picture_from_map[:, :3] / plan.pixels_per_unit, centres[:0], centres)
    at = dict(zip((image.id for image in images), view.place(centres).round(1).tolist(), strict=True))
    links = [
        Stroke(at[link.first][0], at[link.first][1], at[link.second][0], at[link.second][1], _kind(link))
        for link in judgement.links
        if link.first in at and link.second in at
    ]
    return Figure(view.width, view.height, _thinned(links, _MAX_LINKS), _cameras(model, judgement, view, 0))


def residual_arrows(grid: ResidualGrid) -> tuple[Figure, float]:
    """Draw the mean residual in each cell of the image. Also return the pixels that a cell's length stands for."""
    mean, enough = np.array(grid.mean_px), np.array(grid.counts) >= _MIN_IN_CELL
    full = max(float(np.linalg.norm(mean[enough], axis=1).max(initial=0)), _LEAST_FULL_ARROW_PX)
    at = (np.argwhere(enough)[:, ::-1] + 0.5) * _CELL_PX
    arrows = [Stroke(*line) for line in np.hstack([at, at + mean[enough] * _CELL_PX / full]).round(1).tolist()]
    return Figure(enough.shape[1] * _CELL_PX, enough.shape[0] * _CELL_PX, arrows, arrows), full
