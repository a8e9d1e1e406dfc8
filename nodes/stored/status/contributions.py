"""What became of each photo and video: whether it joined the main model, or stands apart."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Literal

import msgspec

from covimap.nodes.stored import verdicts
from covimap.nodes.stored.people import VIDEO
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.images import image_failures, image_status
from covimap.nodes.stored.status.summary import model_status, stream_statuses
from covimap.protocol.quality import ModelQuality
from covimap.protocol.tables import PINNED_IMAGE

Fate = Literal["pending", "joined", "apart", "unplaced", "waiting"]


class Contribution(msgspec.Struct):
    """A photo or a video. `image` is its thumbnail's, and `placed` counts its images by model number.

    It was `asked` for by an id that may be an earlier one, and is `own` if the one who asks may withdraw it.
    """

    id: int | str
    name: str
    fate: Fate
    reason: str
    image: int | None
    placed: dict[int, int]
    frames: int | None = None
    asked: int | str | None = None
    own: bool = False


class ModelOverview(msgspec.Struct):
    """A model on the page. `id` is the mapper's, which outlasts a change of `number`. `quality` omits cameras."""

    id: int
    number: int
    deviation_m: float | None
    images: int
    points: int
    advice: str
    quality: ModelQuality


class Contributions(msgspec.Struct):
    """A map's photos and videos with its counts, all of one moment. `models` has the main one first."""

    version: str
    images: int
    waiting: int
    models: list[ModelOverview]
    entries: list[Contribution]
    pinned: bool = False


def map_version(stored: StoredMap) -> str:
    """Return a text that changes whenever an image comes, goes or moves, and when the map has been judged."""
    return f"{stored.mapping.id()}-{stored.ingest.id()}-{verdicts.is_judged(stored):d}"


def _pinned(stored: StoredMap) -> int | None:
    return None if (image := PINNED_IMAGE.get(stored.ingest)) is None else stored.model_number(image)


def main_model(stored: StoredMap) -> int:
    """Return the number of the model that was pinned, or else of that with the most photos, or else of the largest."""
    if (pinned := _pinned(stored)) is not None:
        return pinned
    if len(stored.order) < 2 or not stored.streams:
        return 0
    photos = {model: sum(not stored.photos[i].frame for i in images) for model, images in stored.members.items()}
    return stored.order.index(max(stored.order, key=lambda model: photos.get(model, 0)))


def _fate(pending: bool, placed: dict[int, int], main: int) -> Fate:
    """Return whether something has joined the main model. For a video, most of its registered frames decide."""
    if pending or not placed:
        return "pending" if pending else "unplaced"
    return "joined" if 2 * placed.get(main, 0) >= sum(placed.values()) else "apart"


def _models(stored: StoredMap, main: int) -> list[ModelOverview]:
    models: list[ModelOverview] = []
    for model, quality in zip(stored.order, verdicts.stored_quality(stored), strict=True):
        size, quality = model_status(stored, model), msgspec.structs.replace(quality, cameras=[])
        deviation_m = size.place.deviation_m if size.place else None
        advice = "" if len(models) == main else size.advice or "it shares no view with the main model"
        models.append(ModelOverview(model, len(models), deviation_m, size.images, size.points, advice, quality))
    return sorted(models, key=lambda model: model.number != main)


def contributions_of(stored: StoredMap, ids: Iterable[int | str] | None = None) -> Contributions:
    """Return what became of those `ids` that the map holds, or of everything. A video's id is `video-N`."""
    version = map_version(stored)  # first, so that no verdict that is read is older than it
    wanted, failures = None if ids is None else set(ids), image_failures(stored)
    streams = [stream for n, stream in stream_statuses(stored).items() if wanted is None or f"{VIDEO}{n}" in wanted]
    if wanted is None or streams:
        photos = stored.photos.all()
    else:
        photos = {n: stored.photos[n] for n in wanted if isinstance(n, int) and n in stored.photos}

    entries, described, main = [], defaultdict(list), main_model(stored)
    for image, photo in sorted(photos.items()):
        if photo.frame:
            described[photo.frame.stream].append(image)
        elif wanted is None or image in wanted:
            status = image_status(stored, image, failures)
            placed = {} if status.model is None else {status.model: 1}
            fate = _fate(status.state == "pending", placed, main)
            entries.append(Contribution(image, photo.name, fate, status.reason, image, placed))
    for stream in streams:
        posed, placed = [], Counter[int]()
        for image in described[stream.id]:
            if (model := stored.model_number(image)) is not None:
                placed[model] += 1 + stored.placements[image].frames
                posed.append((model, image))
        shown = min(posed)[1] if posed else min(described[stream.id], default=None)
        fate = _fate(not stored.is_stream_mapped(stream.id), placed, main)
        reason = (fate != "pending" and stream.advice) or stream.warning  # what it lacks so far may be yet to come
        entries.append(Contribution(f"{VIDEO}{stream.id}", stream.name, fate, reason, shown, placed, stream.frames))
    pinned = _pinned(stored) is not None
    return Contributions(version, stored.image_count, stored.backlog(), _models(stored, main), entries, pinned)
