"""Read the jobs and steps that have failed, and record the failures of the verdict and of re-matching.

Those two have no store, so each keeps a file in the map's folder until the service next starts.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import lmdb
import msgspec

from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.errors import SURVIVED, CovimapError, describe_fault
from covimap.protocol.folder import MapFolder, write_durably
from covimap.protocol.tables import FAILED_JOBS, FAILED_STEPS, OF_A_REMOVED_IMAGE, FailedJob, FailedStep, Step

VERDICT: Step = "verdict"
REMATCHING: Step = "second try"  # its released name, in files and in JSON
_NODES = {VERDICT: "quality", REMATCHING: "second_try"}  # as `status` and the files name them
_WORDS: dict[str, str] = {REMATCHING: "re-matching", "twins": "disambiguation"}

log = logging.getLogger(__name__)


def step_name(step: str) -> str:
    """Return what messages call a step that is stored under this name."""
    return _WORDS.get(step, step)


def _file(folder: MapFolder, step: Step) -> Path:
    return folder.path / f"{_NODES[step]}.failures"


def recorded_failures(folder: MapFolder, step: Step) -> list[FailedStep]:
    try:
        return msgspec.json.decode(_file(folder, step).read_bytes(), type=list[FailedStep])
    except (OSError, msgspec.DecodeError):
        return []


def record_failure(folder: MapFolder, failure: FailedStep) -> None:
    """Add a failure to those that `status` lists, unless it is among them or the map cannot be written."""
    if failure not in (known := recorded_failures(folder, failure.step)):
        with suppress(OSError):
            write_durably(_file(folder, failure.step), msgspec.json.encode([*known, failure]))


def survive(folder: MapFolder, step: Step, error: Exception, images: Sequence[int] = ()) -> str:
    """Record and log the error that a step has raised, and return its description.

    An error of the store or the service is raised again, since the user has to hear it, unless it concerns `images`.
    """
    if not images and isinstance(error, CovimapError | lmdb.Error):
        raise error
    cause = describe_fault(error)
    record_failure(folder, FailedStep(step, cause, list(images)))
    log.warning("the %s %s: %s", step_name(step), SURVIVED, cause)
    return cause


def forget_failures(folder: MapFolder) -> None:
    """Let the verdict and re-matching be tried again, as a service starts. The mapper retries its own steps."""
    if recorded_failures(folder, VERDICT):
        folder.verdict.unlink(missing_ok=True)
    for step in _NODES:
        _file(folder, step).unlink(missing_ok=True)


def failed_steps(stored: StoredMap) -> list[tuple[str, FailedStep]]:
    """Return each failed step with the name of its node."""
    failures = [("mapping", failure) for failure in FAILED_STEPS.get(stored.mapping) or []]
    return failures + [(node, one) for step, node in _NODES.items() for one in recorded_failures(stored.folder, step)]


def failed_jobs(stored: StoredMap, node: str) -> list[FailedJob]:
    """Return the jobs that a node's workers failed at, and that its next start will try again."""
    return [job for _, job in FAILED_JOBS.items(stored.txn(node)) if job.cause != OF_A_REMOVED_IMAGE]
