"""Measure how soon a warm command answers, and starts to work."""

import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.folder import MARKER, MapFolder
from covimap.tools.bench.running import COMMAND, measure

_TRIES = 5


def _first_image_s(images: Path, folder: Path) -> float:
    started = time.perf_counter()
    with subprocess.Popen([COMMAND, "run", images, "--map", folder], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            status = read_status(MapFolder(folder)) if (folder / MARKER).exists() else None
            if status and status.backlog["extraction"] < status.images:
                process.terminate()
                return time.perf_counter() - started
            time.sleep(0.02)
    raise SystemExit(f"{images}: no image was described")


def start_up(images: Path, work: Path) -> Iterator[tuple[str, str]]:
    """Yield the median start-up times, in seconds."""
    times = [_first_image_s(images, work / f"{attempt}.map") for attempt in range(_TRIES)]
    yield "`run`, until the first photo's features are stored", f"{median(times):.2f}"
    for words in (["--help"], ["status", "--map", work / "0.map"]):
        yield f"`{words[0]}`", f"{median(measure([COMMAND, *words]).seconds for _ in range(_TRIES)):.2f}"
