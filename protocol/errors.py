"""Errors whose text is written for the user."""

_MAX_DESCRIPTION = 300


class CovimapError(Exception):
    """Something could not be done. The text is one line that names the subject and the cause."""


class UsageError(CovimapError):
    """The call itself is wrong, such as a malformed camera or launch file."""


class BadMessageError(CovimapError):
    """Bytes that are not a value of the expected type and version."""


class DiskFullError(CovimapError):
    """Nothing more can be stored until space is made. The same request may then be repeated."""


def describe_error(error: BaseException) -> str:
    """The kind and the first line of an error that was not written for the user."""
    words = ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
    return words[:_MAX_DESCRIPTION].encode(errors="replace").decode()
