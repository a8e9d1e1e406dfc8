"""What became of each photo and video: whether it joined the main model, which is the largest, or stands apart."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Literal

import msgspec

from covimap.nodes.stored.status.images import image_status, read_failures
from covimap.protocol import tables, verdicts
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import ModelQuality
from covimap.protocol.removals import read_remains
from covimap.protocol.status import Status, model_order, read_status
from covimap.protocol.store import reading

VIDEO = "video-"
Fate = Literal["pending", "joined", "apart", "unplaced"]


class Contribution(msgspec.Struct):
    """`image` is the photo, or a frame that stands for the video. `placed` counts its images by model number."""

    id: int | str
    name: str
    fate: Fate
    reason: str
    image: int | None
    placed: dict[int, int]
    frames: int | None = None


class Model(msgspec.Struct):
    """`id` is the mapper's, which lasts while the order of models changes. `quality` leaves its cameras out."""

    id: int
    images: int
    points: int
    advice: str
    quality: ModelQuality


class Contributions(msgspec.Struct):
    """The counts are of the same moment as the `entries`. `models` go largest first."""

    version: str
    images: int
    waiting: int
    models: list[Model]
    entries: list[Contribution]


def map_version(folder: MapFolder) -> str:
    """It changes whenever an image comes, goes or moves, and when the map has been judged."""
    with reading(folder.store("mapping")) as mapping, reading(folder.store("ingest")) as ingest:
        commits = f"{mapping.id()}-{ingest.id()}"
    return f"{commits}-{verdicts.is_judged(folder):d}"


def _fate(pending: bool, placed: dict[int, int]) -> Fate:
    """A video goes by most of its placed frames."""
    if pending or not placed:
        return "pending" if pending else "unplaced"
    return "joined" if 2 * placed.get(0, 0) >= sum(placed.values()) else "apart"


def _models(folder: MapFolder, state: tables.MapperState, counts: Status) -> list[Model]:
    order, models = model_order(state), []
    advice = dict(enumerate(model.advice for model in counts.model_sizes))
    for number, (model, quality) in enumerate(zip(order, verdicts.stored_quality(folder, order), strict=True)):
        summary, quality = state.models[model], msgspec.structs.replace(quality, cameras=[])
        models.append(Model(model, summary.images, summary.points, advice.get(number, ""), quality))
    return models


def read_contributions(folder: MapFolder, ids: Iterable[int | str] | None = None) -> Contributions:
    """Those of the `ids` that the map holds, or all. A video's id is `video-N`."""
    version = map_version(folder)  # first, so that what is read is never older than it
    wanted, failures = None if ids is None else set(ids), read_failures(folder)
    counts = read_status(folder, cameras=False)
    advice = {stream.id: stream.advice or stream.warning for stream in counts.streams}
    with reading(folder.store("mapping")) as mapping, reading(folder.store("ingest")) as ingest:
        state = read_remains(folder, mapping).state
        streams = {n: s for n, s in tables.STREAMS.by_id(ingest).items() if wanted is None or f"{VIDEO}{n}" in wanted}
        if wanted is None or streams:
            photos = tables.PHOTOS.by_id(ingest)
        else:
            photos = {n: photo for n in wanted if isinstance(n, int) and (photo := tables.PHOTOS.get(ingest, n))}
        placements = {image: tables.PLACEMENTS.get(mapping, image) for image in photos}
        reached = {stream: progress.index for stream, progress in tables.STREAM_PROGRESS.by_id(mapping).items()}
        accepted, mapped = (Counter(tables.read_progress(txn).counters) for txn in (ingest, mapping))

    order, entries, described = model_order(state), [], defaultdict(list)
    for image, photo in sorted(photos.items()):
        if photo.frame:
            described[photo.frame.stream].append(image)
        elif wanted is None or image in wanted:
            status = image_status(folder, image, photo, placements[image], order, failures)
            placed = {} if status.model is None else {status.model: 1}
            fate = _fate(status.state == "pending", placed)
            entries.append(Contribution(image, photo.name, fate, status.reason, image, placed))
    for number, stream in streams.items():
        posed, placed = [], Counter[int]()
        for image in described[number]:
            if (placement := placements[image]) and placement.model in order:
                placed[order.index(placement.model)] += 1 + placement.frames
                posed.append((order.index(placement.model), image))
        shown = min(posed)[1] if posed else min(described[number], default=None)
        fate = _fate(not stream.ended or reached.get(number, -1) + 1 < stream.next_index, placed)
        entries.append(
            Contribution(f"{VIDEO}{number}", stream.name, fate, advice.get(number, ""), shown, placed, stream.frames)
        )
    images, waiting = accepted["images"] - accepted["removed"], accepted["images"] - mapped["images"]
    return Contributions(version, images, waiting, _models(folder, state, counts), entries)
