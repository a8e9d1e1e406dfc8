"""`covimap.reconstruct`: the command `run`, in a process of its own.

The caller may be a notebook with threads, signal handlers and libraries of its own, none of which a service should
inherit or change.
"""

import json
import logging
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.feeding.arrays import encode_pixels
from covimap.protocol.folder import MapFolder
from covimap.tools.api.maps import PathLike
from covimap.tools.api.models import Result, read_models

Inputs = PathLike | np.ndarray | Iterable[PathLike | np.ndarray]

_PROGRESS = re.compile(r"([\d,]+)(?: of ([\d,]+))? images? done")
_ERROR = re.compile(r"(?:covimap|Error): (.*)")
_REJECTED = "rejected"
_BAR_WIDTH = 20
_PATIENCE_S = 20.0  # for the service to stop after an interrupt

log = logging.getLogger("covimap")


def reconstruct(
    inputs: Inputs,
    *,
    map: PathLike | None = None,
    export: PathLike | None = None,
    format: str | None = None,
    images: bool = True,
    described_only: bool = False,
    align: str | None = None,
    crs: str | None = None,
    model: int | None = None,
    min_images: int | None = None,
    downscale: Sequence[int] = (),
    strip_metadata: bool = False,
    camera: str | None = None,
    refine_camera: bool = False,
    readout: float | None = None,
    masks: PathLike | None = None,
    mask: PathLike | None = None,
    positions: PathLike | None = None,
    clock_offset: str | None = None,
    no_position_priors: bool = False,
    poses: PathLike | None = None,
    hold_poses: bool = False,
    rig: bool = False,
    baseline: float | None = None,
    rig_config: PathLike | None = None,
    topic: str | Sequence[str] = (),
    gcp: PathLike | None = None,
    realtime: bool = False,
    sequence: bool = False,
    fps: float | None = None,
    capture: str | None = None,
    quality: str | None = None,
    learned: bool = False,
    launch: PathLike | None = None,
    seed: int | None = None,
    strict: bool = False,
    progress: bool | None = None,
) -> Result:
    """Map photos and videos, given as paths or as arrays of uint8 pixels, and return the models.

    The options are those of `covimap run`. With `map`, that folder is made or added to; otherwise nothing is left
    behind. `progress` draws a bar on standard error, by default in a terminal or a notebook. Raises CovimapError.
    """
    options = {name: value for name, value in locals().items() if name not in ("inputs", "map", "progress")}
    with explaining("cannot write to the temporary folder"), tempfile.TemporaryDirectory(prefix="covimap-") as scratch:
        folder = Path(scratch, "map") if map is None else Path(map)
        locations = _locations(inputs, Path(scratch, "arrays"), sequence=sequence)
        shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
        try:
            _run(["run", f"--map={folder}", *_flags(options), "--", *locations], shown=shown)
        except CovimapError as error:
            if map is not None:
                raise
            cause = str(error).removeprefix(f"{folder}: ").partition("; the images are kept")[0]
            raise type(error)(cause) from None
        return Result(read_models(stored := MapFolder.open(folder)), read_status(stored))


def _flags(options: Mapping[str, object]) -> Iterator[str]:
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if name == "images":
            yield from ["--no-images"] * (not value)
        elif name == "downscale" and isinstance(value, Sequence):
            yield from [f"{flag}={','.join(str(factor) for factor in value)}"] * bool(value)
        elif name == "topic" and isinstance(value, Sequence) and not isinstance(value, str):
            yield from (f"{flag}={topic}" for topic in value)
        elif value is True:
            yield flag
        elif value is not None and value is not False:
            yield f"{flag}={os.fspath(value) if isinstance(value, os.PathLike) else value}"


def _locations(inputs: Inputs, folder: Path, *, sequence: bool) -> list[str]:
    """Return the inputs as paths. An array is written to a file, which is named after its place among them."""
    if isinstance(inputs, str | os.PathLike) or (isinstance(inputs, np.ndarray) and _is_one_image(inputs)):
        inputs = [inputs]
    if not isinstance(inputs, Iterable):
        raise UsageError(f"the input must be a path, an array or a list of those, not {type(inputs).__name__}")
    locations = []
    for number, item in enumerate(inputs):
        if isinstance(item, str | os.PathLike):
            locations.append(os.fspath(item))
        else:
            folder.mkdir(exist_ok=True)
            (path := folder / f"{number:06d}.png").write_bytes(encode_pixels(np.asarray(item), f"input {number}"))
            locations.append(str(folder if sequence else path))
    if not locations:
        raise UsageError("the input is empty")
    return list(dict.fromkeys(locations))


def _is_one_image(array: np.ndarray) -> bool:
    return array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (3, 4))


def _run(arguments: list[str], *, shown: bool) -> None:
    """Run a command. Its progress goes to a bar, and its other lines to the log."""
    command, cause, bar = [sys.executable, "-P", "-m", "covimap.tools.cli.called"], "", _Bar(shown=shown)
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=subprocess.DEVNULL, stderr=pipe, process_group=0) as child:
        assert child.stdin is not None and child.stderr is not None
        try:
            with suppress(BrokenPipeError), child.stdin:
                child.stdin.write(json.dumps(arguments).encode())
            for line in (raw.decode(errors="replace").rstrip() for raw in child.stderr):
                if found := _PROGRESS.match(line):
                    bar.show(line, *(int((number or "0").replace(",", "")) for number in found.groups()))
                elif found := _ERROR.match(line):
                    cause = found[1]
                else:
                    log.log(logging.WARNING if _REJECTED in line else logging.INFO, "%s", line)
        except BaseException:
            child.stderr.close()
            child.terminate()
            with suppress(subprocess.TimeoutExpired):
                child.wait(_PATIENCE_S)
            child.kill()
            raise
        finally:
            bar.close()
    if child.returncode:
        kind = UsageError if child.returncode == 2 else CovimapError
        raise kind(cause or f"the mapping ended with status {child.returncode}")


class _Bar:
    """One line that is drawn over itself, which terminals and notebooks both show without any widget."""

    def __init__(self, *, shown: bool) -> None:
        self._shown, self._width = shown, 0

    def show(self, line: str, done: int, total: int) -> None:
        if self._shown:
            filled = round(_BAR_WIDTH * done / total) if total else 0
            line = f"[{'#' * filled:{_BAR_WIDTH}}] {line}"
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def close(self) -> None:
        if self._width:
            print(file=sys.stderr, flush=True)
