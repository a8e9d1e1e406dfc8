"""The `remove` command."""

import sys
from contextlib import ExitStack
from pathlib import Path

from covimap.launch.schema import read_launch_file
from covimap.launch.supervisor import Service
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Remove, RemoveStream
from covimap.protocol.sources import safe_name
from covimap.protocol.store import reading
from covimap.protocol.tables import PHOTOS, STREAMS
from covimap.tools.feeding import Feeder
from covimap.tools.reports import summary


def _find(folder: MapFolder, names: list[str]) -> dict[str, tuple[type[Remove | RemoveStream], int]]:
    """A removal cannot be undone, so one wrong name stops them all."""
    known: dict[str, tuple[type[Remove | RemoveStream], int]] = {}
    with reading(folder.store("ingest")) as txn:
        known |= {photo.name: (Remove, image) for image, photo in PHOTOS.by_id(txn).items()}
        known |= {stream.name: (RemoveStream, number) for number, stream in STREAMS.by_id(txn).items()}
    for name in map(safe_name, names):
        if name not in known:
            base = name.rpartition("/")[2].casefold()
            alike = next((other for other in known if other.rpartition("/")[2].casefold() == base), None)
            advice = f"did you mean {alike}?" if alike else "`covimap status --images` lists them"
            raise CovimapError(f"{name}: no stored image or video has this name, so nothing was removed; {advice}")
    return {name: known[name] for name in map(safe_name, names)}


def remove(names: list[str], folder: MapFolder, launch: Path | None) -> None:
    """Returns once every node has let go of them."""
    targets = _find(folder, names)
    with ExitStack() as stack:
        if folder.sockets() is None:
            service = stack.enter_context(Service(folder.path, read_launch_file(launch)))
            feeder = stack.enter_context(Feeder(folder, service.check))
        else:
            feeder = stack.enter_context(Feeder(folder))
        for name, (kind, number) in targets.items():
            feeder.feeds.requester.ask("ingest", kind, number)
            feeder.say(f"removed {name}")
        status = feeder.wait()
    print(summary(status), file=sys.stderr)
