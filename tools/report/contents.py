"""What a report says, gathered from a stored map."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from covimap.nodes.stored.judgements import judge
from covimap.nodes.stored.originals import thumbnail
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import snapshots_of
from covimap.nodes.stored.status.coverage import Coverage, coverage, weak_images
from covimap.nodes.stored.status.images import ImageStatus, images_of
from covimap.nodes.stored.status.summary import status_of
from covimap.protocol.folder import MapFolder
from covimap.protocol.plurals import count
from covimap.protocol.quality import CameraQuality, Finding, Judgement, ModelQuality, Uncertainty
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.status import ModelStatus, Status
from covimap.tools.report import figures
from covimap.tools.report.figures import Figure
from covimap.tools.report.views import plan_and_side
from covimap.tools.terminal.reports import leading_models

# These keep the page of any map small enough to send.
_DRAWN_MODELS = 6
_DRAWN_CAMERAS = 8
_OF_A_FINDING, _OF_A_LIST = 6, 18  # thumbnails
_NAMED = 300
_THUMBNAIL_PX = 200


@dataclass(frozen=True)
class Card:
    name: str
    jpeg: bytes | None
    note: str = ""


@dataclass(frozen=True)
class Gallery:
    """A list of `count` images: the first are shown as `cards`, and the next by their `names`."""

    count: int
    cards: list[Card]
    names: list[str]


@dataclass(frozen=True)
class Drawings:
    """`residuals` has, for the most used cameras, their arrows and the error of one that is a cell long."""

    plan: Figure
    side: Figure
    graph: Figure
    residuals: list[tuple[CameraQuality, Figure, float]]
    edges: Gallery


@dataclass(frozen=True)
class ModelSection:
    """`uncertainty` is the median over the images; `pictures` shows what a model without `drawings` is of."""

    size: ModelStatus
    quality: ModelQuality
    findings: list[tuple[Finding, Gallery]]
    pairs: int
    uncertainty: Uncertainty | None
    weak: Gallery
    pictures: Gallery
    drawings: Drawings | None


@dataclass(frozen=True)
class Contents:
    """All that a report shows. `unplaced` groups the unregistered images by reason, the commonest first.

    `models` are the leading ones, and `small_models` has an image of each of the others.
    """

    name: str
    status: Status
    models: list[ModelSection]
    small_models: Gallery
    unplaced: list[tuple[str, Gallery]]
    rejected: list[tuple[str, Gallery]]


class _Galleries:
    def __init__(self, folder: MapFolder, ids: dict[str, int], hidden: set[str]) -> None:
        self._folder, self._ids, self._hidden = folder, ids, hidden

    def of(self, names: list[str], most: int, notes: dict[str, str] | None = None) -> Gallery:
        """Return a gallery with up to `most` thumbnails. Undescribed frames and rejected files have none."""
        size, names = len(names), [name for name in names if name not in self._hidden]
        shown, notes = [name for name in names if name in self._ids][:most], notes or {}
        cards = [Card(n, thumbnail(self._folder, self._ids[n], _THUMBNAIL_PX), notes.get(n, "")) for n in shown]
        return Gallery(size, cards, [name for name in names if name not in shown][:_NAMED])


def gather(folder: MapFolder, *, name_unplaced: bool = False) -> Contents:
    """Judge the map and collect what its report shows. A model that a running service has added since is left out."""
    judgements = {judgement.model: judgement for judgement in judge(folder)}
    with StoredMap.open(folder) as stored:
        models, status, images = snapshots_of(stored), status_of(stored), images_of(stored)
    ids = {image.name: image.id for image in images if image.id is not None}
    ids |= {image.name: image.id for model in models for image in model.images if image.id is not None}
    galleries = _Galleries(folder, ids, {i.name for i in images if i.state != "registered" and not name_unplaced})
    leading = leading_models(status)
    sections = [
        _section(model, size, judgements[model.id], galleries, drawn=number < _DRAWN_MODELS)
        for number, model, size in zip(leading, models, status.model_sizes, strict=False)
        if model.id in judgements
    ]
    small = _small_models(models, len(leading), galleries)
    lacking = (_by_reason([i for i in images if i.state == state], galleries) for state in ("unregistered", "rejected"))
    return Contents(folder.path.resolve().name, status, sections, small, *lacking)


def _section(
    model: ModelSnapshot, size: ModelStatus, judgement: Judgement, galleries: _Galleries, *, drawn: bool
) -> ModelSection:
    name_of, covered = {image.id: image.name for image in model.images}, coverage(model)
    weak = {name_of[image]: reason for image, reason in weak_images(covered, judgement).items()}
    names = [image.name for image in judgement.images]
    bounds = [(u.position, u.position_share, u.rotation_deg) for i in judgement.images if (u := i.uncertainty)]
    return ModelSection(
        size,
        judgement.quality,
        [(finding, galleries.of(finding.images, _OF_A_FINDING * drawn)) for finding in judgement.quality.findings],
        len(judgement.links),
        Uncertainty(*np.median(bounds, axis=0).tolist()) if bounds else None,
        galleries.of(list(weak), _OF_A_LIST * drawn, weak),
        galleries.of(names[:: -(-len(names) // _OF_A_FINDING)], _OF_A_FINDING if drawn else 1),
        _drawings(model, judgement, covered, galleries) if drawn else None,
    )


def _drawings(model: ModelSnapshot, judgement: Judgement, covered: Coverage, galleries: _Galleries) -> Drawings:
    plan, side = plan_and_side(model)
    names = {image.id: image.name for image in model.images}
    edges = {names[edge.image]: f"go on {edge.way}" for edge in covered.edges}
    grids = zip(judgement.quality.cameras[:_DRAWN_CAMERAS], judgement.grids, strict=False)
    return Drawings(
        figures.scene(model, judgement, plan),
        figures.scene(model, judgement, side),
        figures.match_graph(model, judgement, plan),
        [(camera, *figures.residual_arrows(grid)) for camera, grid in grids],
        galleries.of(list(edges), _OF_A_LIST, edges),
    )


def _small_models(models: list[ModelSnapshot], first: int, galleries: _Galleries) -> Gallery:
    """Return a gallery with one image of each model from number `first` on."""
    notes = {}
    for number, model in enumerate(models[first:], first):
        name = next(image.name for image in model.images if image.id is not None)
        notes[name] = f"model {number}, {count(len(model.images), 'image')}"
    return galleries.of(list(notes), _OF_A_LIST, notes)


def _by_reason(images: list[ImageStatus], galleries: _Galleries) -> list[tuple[str, Gallery]]:
    by_reason = defaultdict(list)
    for image in images:
        by_reason[image.reason].append(image.name)
    commonest = sorted(by_reason.items(), key=lambda item: -len(item[1]))
    return [(reason, galleries.of(names, _OF_A_LIST)) for reason, names in commonest]
