"""What became of each photo and video: whether it joined the main model, which is the largest, or stands apart."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Literal

import msgspec

from covimap.nodes.stored import verdicts
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.images import image_failures, image_status
from covimap.nodes.stored.status.summary import model_status, stream_statuses
from covimap.protocol.quality import ModelQuality

VIDEO = "video-"
Fate = Literal["pending", "joined", "apart", "unplaced"]


class Contribution(msgspec.Struct):
    """A photo or a video. `image` is its thumbnail's, and `placed` counts its images by model number."""

    id: int | str
    name: str
    fate: Fate
    reason: str
    image: int | None
    placed: dict[int, int]
    frames: int | None = None


class ModelOverview(msgspec.Struct):
    """A model on the page. `id` is the mapper's, which outlasts a change of order. `quality` omits cameras."""

    id: int
    images: int
    points: int
    advice: str
    quality: ModelQuality


class Contributions(msgspec.Struct):
    """A map's photos and videos with its counts, all of one moment. `models` are largest first."""

    version: str
    images: int
    waiting: int
    models: list[ModelOverview]
    entries: list[Contribution]


def map_version(stored: StoredMap) -> str:
    """Return a text that changes whenever an image comes, goes or moves, and when the map has been judged."""
    return f"{stored.mapping.id()}-{stored.ingest.id()}-{verdicts.is_judged(stored):d}"


def _fate(pending: bool, placed: dict[int, int]) -> Fate:
    """Return whether something has joined the main model. For a video, most of its registered frames decide."""
    if pending or not placed:
        return "pending" if pending else "unplaced"
    return "joined" if 2 * placed.get(0, 0) >= sum(placed.values()) else "apart"


def _models(stored: StoredMap) -> list[ModelOverview]:
    models = []
    for model, quality in zip(stored.order, verdicts.stored_quality(stored), strict=True):
        size, quality = model_status(stored, model), msgspec.structs.replace(quality, cameras=[])
        models.append(ModelOverview(model, size.images, size.points, size.advice, quality))
    return models


def contributions_of(stored: StoredMap, ids: Iterable[int | str] | None = None) -> Contributions:
    """Return what became of those `ids` that the map holds, or of everything. A video's id is `video-N`."""
    version = map_version(stored)  # first, so that no verdict that is read is older than it
    wanted, failures = None if ids is None else set(ids), image_failures(stored)
    streams = [stream for n, stream in stream_statuses(stored).items() if wanted is None or f"{VIDEO}{n}" in wanted]
    if wanted is None or streams:
        photos = stored.photos.all()
    else:
        photos = {n: stored.photos[n] for n in wanted if isinstance(n, int) and n in stored.photos}

    entries, described = [], defaultdict(list)
    for image, photo in sorted(photos.items()):
        if photo.frame:
            described[photo.frame.stream].append(image)
        elif wanted is None or image in wanted:
            status = image_status(stored, image, failures)
            placed = {} if status.model is None else {status.model: 1}
            fate = _fate(status.state == "pending", placed)
            entries.append(Contribution(image, photo.name, fate, status.reason, image, placed))
    for stream in streams:
        posed, placed = [], Counter[int]()
        for image in described[stream.id]:
            if (model := stored.model_number(image)) is not None:
                placed[model] += 1 + stored.placements[image].frames
                posed.append((model, image))
        shown = min(posed)[1] if posed else min(described[stream.id], default=None)
        fate, reason = _fate(not stored.is_stream_mapped(stream.id), placed), stream.advice or stream.warning
        entries.append(Contribution(f"{VIDEO}{stream.id}", stream.name, fate, reason, shown, placed, stream.frames))
    return Contributions(version, stored.image_count, stored.backlog(), _models(stored), entries)
