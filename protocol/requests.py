"""Ask a running service, and repeat the question until it is answered."""

import time
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from covimap.protocol.bus import LOCATOR, REPEAT_S, Caller, endpoint
from covimap.protocol.errors import CovimapError, DiskFullError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Refused, Request, ToClient
from covimap.protocol.space import require_space

TICK_S = 0.1
_MAX_PATIENCE_S = 10.0


class Requester:
    """Sends requests from one thread. `on_wait` is called every tick without an answer.

    While the service's disk is full a request raises DiskFullError, or waits if `outlasts_full_disk` is set.
    """

    def __init__(self, folder: MapFolder, on_wait: Callable[[], None] = lambda: None) -> None:
        self.outlasts_full_disk = False
        self._folder = folder
        self._on_wait = on_wait
        self._callers: dict[str, Caller] = {}
        self._tickets = count(1)

    def close(self) -> None:
        while self._callers:
            self._callers.popitem()[1].close()

    def sockets(self) -> Path:
        sockets = self._folder.sockets()
        if sockets is None:
            raise CovimapError(
                f"{self._folder.path}: no service is running on this map; use `covimap run`, or start `covimap launch`"
            )
        return sockets

    def require_space(self) -> None:
        try:
            require_space(self.sockets())
        except DiskFullError:
            if not self.outlasts_full_disk:
                raise

    def ask(self, node: str, kind: Callable[..., Request], *fields: object, deadline: float | None = None) -> Any:
        """Send a request and return its reply. A refusal raises CovimapError, and the `deadline` TimeoutError."""
        request = kind(next(self._tickets), *fields)
        patience_s, repeat_at = REPEAT_S, 0.0
        while deadline is None or time.monotonic() < deadline:
            if node != LOCATOR:
                self.require_space()
            address = endpoint(self.sockets(), node)
            if address not in self._callers:
                self._callers[address] = Caller(address, ToClient)
            if time.monotonic() > repeat_at:
                self._callers[address].send(request)
                repeat_at, patience_s = time.monotonic() + patience_s, min(1.5 * patience_s, _MAX_PATIENCE_S)
            reply = self._callers[address].receive(TICK_S)
            if reply is None:
                self._on_wait()
            elif isinstance(reply, Refused) and reply.ticket in (0, request.ticket):
                raise CovimapError(reply.cause)
            elif reply.ticket == request.ticket:
                return reply
        raise TimeoutError(f"{self._folder.path}: the service has not finished yet")
