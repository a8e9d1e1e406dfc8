"""Errors whose text is written for the user."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath

SURVIVED = "step failed, and the map goes on without it"  # the log's words after a step's name
_MAX_DESCRIPTION = 300


class CovimapError(Exception):
    """Something could not be done. The text is one line that names the subject and the cause."""


class UsageError(CovimapError):
    """The call itself is wrong, such as a malformed camera or launch file."""


class BadMessageError(CovimapError):
    """Bytes that are not a value of the expected type and version."""


class DiskFullError(CovimapError):
    """Nothing more can be stored until space is made. The same request may then be repeated."""


@contextmanager
def explaining(failure: str) -> Iterator[None]:
    """Turn an OSError into a CovimapError that says the `failure`, and then the system's cause."""
    try:
        yield
    except OSError as error:
        raise CovimapError(f"{failure}: {error.strerror}") from None


def describe_error(error: BaseException) -> str:
    """Return the type and the first line of an error that was not written for the user."""
    words = ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
    return words[:_MAX_DESCRIPTION].encode(errors="replace").decode()


def describe_system_error(error: Exception) -> str:
    """Return the operating system's words for an OSError or an error of LMDB, without the path."""
    return str(error.strerror) if isinstance(error, OSError) else str(error).rpartition(": ")[2]


def describe_fault(error: BaseException) -> str:
    """Describe an error that is caught and survived, with the place in the source that stands in for its traceback."""
    if isinstance(error, CovimapError) or not (frames := traceback.extract_tb(error.__traceback__)):
        return str(error)
    return f"{describe_error(error)} (at {PurePath(frames[-1].filename).name}:{frames[-1].lineno})"
