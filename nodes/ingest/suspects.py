"""Keep a file that crashes the decoder from crashing ingest for ever."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from covimap.protocol import heartbeat
from covimap.protocol.errors import CovimapError

_ATTEMPTS = 3


@contextmanager
def crash_guard(sockets: Path, digest: str) -> Iterator[None]:
    """Count attempts to decode a file by markers that only a crash leaves. Raises CovimapError after too many."""
    tries = [sockets / f"{digest}.try-{n}" for n in range(_ATTEMPTS)]
    unused = next((path for path in tries if not path.exists()), None)
    if unused is None:
        raise CovimapError(f"crashed or hung the image decoder {_ATTEMPTS} times; save it again with another program")
    unused.touch()
    try:
        with heartbeat.doing("decoding"):
            yield
    finally:
        for path in tries:
            path.unlink(missing_ok=True)
