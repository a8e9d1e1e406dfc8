"""Steps that failed since a map's service last started, in the mapper and in the processes that have no store."""

from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

import msgspec

from covimap.protocol.folder import MapFolder, write_durably
from covimap.protocol.store import reading
from covimap.protocol.tables import FAILED_STEPS, FailedStep

Storeless = Literal["quality", "second_try"]

SURVIVED = "step failed, and the map goes on without it"  # the words of the log, after a step's name


def _file(folder: MapFolder, node: Storeless) -> Path:
    return folder.path / f"{node}.failures"


def _read(folder: MapFolder, node: Storeless) -> list[FailedStep]:
    try:
        return msgspec.json.decode(_file(folder, node).read_bytes(), type=list[FailedStep])
    except (OSError, msgspec.DecodeError):
        return []


def note_failure(folder: MapFolder, node: Storeless, failure: FailedStep) -> None:
    """Add a failure to those that `status` lists, unless it is among them or the map cannot be written."""
    if failure not in (known := _read(folder, node)):
        with suppress(OSError):
            write_durably(_file(folder, node), msgspec.json.encode([*known, failure]))


def has_failed(folder: MapFolder, node: Storeless) -> bool:
    return bool(_read(folder, node))


def forget_failures(folder: MapFolder) -> None:
    """Let the verdict and the second try be tried again, as a service starts. The mapper retries its own steps."""
    if has_failed(folder, "quality"):
        folder.verdict.unlink(missing_ok=True)
    for node in get_args(Storeless):
        _file(folder, node).unlink(missing_ok=True)


def read_failed_steps(folder: MapFolder) -> list[tuple[str, FailedStep]]:
    """Return each failure with the name of its node."""
    with reading(folder.store("mapping")) as txn:
        failures = [("mapping", failure) for failure in FAILED_STEPS.get(txn) or []]
    return failures + [(node, failure) for node in get_args(Storeless) for failure in _read(folder, node)]
