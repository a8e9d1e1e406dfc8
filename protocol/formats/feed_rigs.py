"""Apply `--rig`, `--baseline` and `--rig-config` to a feed."""

import hashlib
import math
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PurePosixPath

from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import Source, find_sources, natural_order
from covimap.protocol.formats.rig_files import ListedSensor, read_rig_file
from covimap.protocol.names import safe_name
from covimap.protocol.rigs import RigSlot, Sensor

_SAME_NAMES = 0.8  # of a folder's names, if its photos were taken together with another's
_MIN_PHOTOS = 4  # to calibrate a camera
_MAX_CAMERAS = 32

Cameras = dict[str, dict[Source, str]]  # by name, a camera's sources with their moments


def with_rig(feed: Feed, rig: bool, baseline_m: float | None, config: str | os.PathLike[str] | None) -> Feed:
    if baseline_m is not None and config is not None:
        raise UsageError("--rig-config has the baseline, so leave --baseline out")
    if baseline_m is not None and not 0 < baseline_m < math.inf:
        raise UsageError(f"--baseline {baseline_m:g}: give a positive number of metres")
    if not (rig or baseline_m or config or feed.sources_are_a_rig):
        return _with_folders_as_cameras(feed)
    cameras = _cameras([part for source in feed.sources for part in _split_sequence(source)])
    if not 1 < len(cameras) <= _MAX_CAMERAS or "" in cameras:
        raise UsageError(
            f"a rig needs 2 to {_MAX_CAMERAS} cameras: a subfolder of photos for each, or as many videos or streams"
        )
    unknown = [ListedSensor((name,), 0, None, None) for name in cameras]
    listed = _matched(cameras, read_rig_file(config), config) if config else dict(zip(cameras, unknown, strict=True))
    slots, lenses = dict[Source, RigSlot](), dict[Source, Camera]()
    for name, entry in listed.items():
        names = [other for other in listed if listed[other].rig == entry.rig]
        pose = () if entry.cam_from_rig is None else tuple(entry.cam_from_rig.ravel().tolist())
        sensor = Sensor(
            name, _identity({other: cameras[other] for other in names}), names.index(name), pose, baseline_m
        )
        slots |= {source: RigSlot(sensor, moment) for source, moment in cameras[name].items()}
        lenses |= dict.fromkeys(cameras[name], entry.camera) if entry.camera and not feed.camera else {}
    return replace(feed, sources=_in_step(slots), slots=slots, cameras=lenses)


def _split_sequence(source: Source) -> list[Source]:
    """Return a sequence for each subfolder, if the folder has nothing else."""
    names = (
        [frame.name.partition("/") for frame in find_sources([source.location])] if source.kind == "sequence" else []
    )
    if not names or not all(rest for *_, rest in names):
        return [source]
    folders = dict.fromkeys(folder for folder, *_ in names)
    return [replace(source, location=str(Path(source.location, folder)), name=folder) for folder in folders]


def _cameras(sources: list[Source]) -> Cameras:
    """A photo's camera is its folder, and its moment is its name there. Other sources have their frames' times."""
    cameras: Cameras = defaultdict(dict)
    for source in sources:
        path = PurePosixPath(source.name)
        if source.kind != "photo":
            name = safe_name(source.name)
            cameras[f"{name} {len(cameras)}" if name in cameras else name][source] = ""
        else:
            folder = str(path.parent) if path.parent.name else Path(source.location).absolute().parent.name
            cameras[safe_name(folder) if folder else ""][source] = safe_name(path.stem)
    return cameras


def _identity(cameras: Cameras) -> str:
    """Return a rig's name. Recordings all begin at the same time, so each set of them is a rig of its own."""
    places = (os.path.abspath(s.location) for own in cameras.values() for s in own if s.kind != "photo")  # noqa: PTH100
    digest = hashlib.sha256(os.fsencode("\n".join([*cameras, *places]))).hexdigest()
    return f"rig {digest[:6]}"


def _matched(cameras: Cameras, entries: list[ListedSensor], path: str | os.PathLike[str]) -> dict[str, ListedSensor]:
    """Return the file's entry for each camera, in the file's order. They are matched by name, or else by order."""

    def means(entry: ListedSensor, name: str) -> bool:
        topics = {source.topic for source in cameras[name]}
        return bool({name, PurePosixPath(name).stem, *name.split("/"), *topics} & set(entry.names))

    found = {name: entry for entry in entries for name in cameras if means(entry, name)}
    if not found and len(entries) == len(cameras):
        return dict(zip(cameras, entries, strict=True))
    if lacking := [name for name in cameras if name not in found]:
        names = ", ".join(entry.names[-1] for entry in entries)
        raise CovimapError(f"{path}: it has no camera for {lacking[0]}; its cameras are {names}")
    return found


def _with_folders_as_cameras(feed: Feed) -> Feed:
    """Give each subfolder its own intrinsics if they hold the same names, as those of cameras that ran together do."""
    cameras = _cameras([source for source in feed.sources if source.kind == "photo" and "/" in source.name])
    names = [set(own.values()) for own in cameras.values()]
    if not 1 < len(names) <= _MAX_CAMERAS or (feed.camera and feed.camera.params):
        return feed
    if len(set.intersection(*names)) < max(_MIN_PHOTOS, _SAME_NAMES * max(map(len, names))):
        return feed
    slots = {source: RigSlot(Sensor(name), moment) for name, own in cameras.items() for source, moment in own.items()}
    return replace(feed, sources=[*_in_step(slots), *(s for s in feed.sources if s not in slots)], slots=slots)


def _in_step(slots: dict[Source, RigSlot]) -> list[Source]:
    """Return the sources by their moments, so that all cameras are in a model when their lens models are selected."""
    return sorted(slots, key=lambda source: natural_order(slots[source].moment))
