"""The commands that feed a service. `cli.py` declares them, and imports this only when one is called."""

import json
import sys
import time
from pathlib import Path

import msgspec

from covimap.launch.schema import Launch, read_launch_file
from covimap.launch.supervisor import Service
from covimap.nodes.query.export import export
from covimap.nodes.query.images import read_images
from covimap.protocol.cameras import parse_camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.sources import find_sources
from covimap.protocol.status import Status, read_status
from covimap.tools.feeding import Batch, Feeder
from covimap.tools.progress import ProgressDisplay
from covimap.tools.reports import summary, unregistered_lines
from covimap.tools.signals import Stopped

_IDLE_TICK_S = 0.5


def _batch(paths: list[Path], camera: str | None) -> Batch:
    parsed = None if camera is None else parse_camera(camera)
    return find_sources(paths), parsed


def _listed(launch: Launch) -> list[Batch]:
    return [_batch([Path(source.path)], source.camera) for source in launch.sources]


def _say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)


def _require_an_image(feeder: Feeder) -> None:
    if feeder.outcomes().keys() == {"rejected"}:
        raise CovimapError("none of the files is a usable image")


def map_images(inputs: list[Path], map_folder: Path, camera: str | None, launch: Launch) -> Status:
    """Start the graph, feed it, wait until it has drained, and stop it."""
    batches = [_batch(inputs, camera), *_listed(launch)]
    with Service(map_folder, launch) as service, ProgressDisplay() as display:
        feeder = Feeder(map_folder, display, service.check)
        with feeder.client:
            feeder.feed(batches)
            _require_an_image(feeder)
            feeder.wait()
    return read_status(service.folder)


def run(inputs: list[Path], map_folder: Path, out: Path | None, camera: str | None, file: Path | None, as_json: bool) -> None:
    if out is not None and out.exists() and not out.is_dir():
        raise CovimapError(f"{out}: this is a file, and the export is a folder")
    status, folder = map_images(inputs, map_folder, camera, read_launch_file(file)), MapFolder.open(map_folder)
    _say(summary(status), *unregistered_lines(read_images(folder)))
    if status.models and out is not None:
        export(folder, out)
        _say(f"exported to {out}")
    if as_json:
        print(json.dumps(msgspec.to_builtins(status)))
    if not status.models:
        raise CovimapError(f"{map_folder}: no model could be made; the images are kept, so add more and run again")


def launch(file: Path | None, map_folder: Path) -> None:
    settings = read_launch_file(file)
    batches = _listed(settings)
    try:
        with Service(map_folder, settings) as service, ProgressDisplay() as display:
            feeder = Feeder(map_folder, display, service.check)
            display.say(f"serving {map_folder}; add images with `covimap feed`, stop with Ctrl-C")
            with feeder.client:
                feeder.feed(batches)
                while True:
                    feeder.tick()
                    time.sleep(_IDLE_TICK_S)
    except Stopped:
        _say("stopped")


def feed(sources: list[Path], map_folder: Path, camera: str | None, wait: bool, as_json: bool) -> None:
    batch = _batch(sources, camera)
    with ProgressDisplay() as display:
        feeder = Feeder(map_folder, display)
        with feeder.client:
            feeder.feed([batch])
            status = feeder.wait() if wait else None
    outcomes = feeder.outcomes()
    _say(", ".join(f"{outcomes[outcome]} {outcome}" for outcome in ("accepted", "duplicate", "rejected")))
    if status is not None:
        _say(summary(status))
    if as_json:
        files = [{"name": r.name, "id": r.image, "outcome": r.outcome, "cause": r.cause} for r in feeder.receipts]
        print(json.dumps({"files": files}))
    _require_an_image(feeder)
