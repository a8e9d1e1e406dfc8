"""What `covimap worker` runs: keep a session with the service, and pass its jobs to a worker pool."""

import logging
import time
from contextlib import ExitStack, closing
from typing import NoReturn

import zmq

from covimap.launch.cluster.keys import Key
from covimap.launch.cluster.options import Address, PoolName
from covimap.launch.cluster.session import AgentSession, HandshakeError, SessionError
from covimap.launch.cluster.worker_pool import WorkerPool
from covimap.launch.sockets import SocketFolder
from covimap.protocol.errors import CovimapError

_TICK_S = 0.1
_RETRY_S = 0.5
_MAX_FAILED_HANDSHAKES = 3

log = logging.getLogger(__name__)


class Agent:
    def __init__(self, pool: PoolName, address: Address, key: Key, workers: int) -> None:
        self._pool, self._address, self._key, self._workers = pool, address, key, workers
        self._news = ""
        self._has_joined = False

    def run(self) -> NoReturn:
        """Work for the service for ever. Raise CovimapError when reconnecting cannot help."""
        with ExitStack() as stack:
            try:
                sockets = SocketFolder()
            except OSError as error:
                raise CovimapError(f"{error.filename}: cannot start: {error.strerror}") from None
            stack.callback(sockets.remove)
            self._stay_joined(stack.enter_context(closing(WorkerPool(self._pool, self._workers, sockets.path))))

    def _stay_joined(self, pool: WorkerPool) -> NoReturn:
        failed_handshakes = 0
        while True:
            try:
                with closing(AgentSession(self._address, self._key, self._pool, self._workers)) as session:
                    self._serve(session, pool)
            except SessionError as error:
                failed_handshakes = failed_handshakes + 1 if isinstance(error, HandshakeError) else 0
                if failed_handshakes == _MAX_FAILED_HANDSHAKES and not self._has_joined:
                    raise CovimapError(f"{self._address}: {error}") from None
                self._tell(f"{error}; trying again")
            time.sleep(_RETRY_S)

    def _serve(self, session: AgentSession, pool: WorkerPool) -> NoReturn:
        poller = zmq.Poller()
        for socket in (*session.sockets, pool.server.socket):
            poller.register(socket, zmq.POLLIN)
        tended_at = 0.0
        while True:
            poller.poll(int(_TICK_S * 1000))
            for assignment in session.turn():
                pool.assign(assignment.worker, assignment.job)
            for number, ready in pool.receive():
                if session.welcome:  # else it is stale, and the worker will repeat it
                    session.offer(number, ready)
            if session.welcome and time.monotonic() - tended_at > _TICK_S:
                self._has_joined, tended_at = True, time.monotonic()
                self._tell(f"joined, with {self._workers} for {self._pool}")
                pool.tend(session.welcome.lease_s)

    def _tell(self, news: str) -> None:
        if news != self._news:
            self._news = news
            log.warning("%s: %s", self._address, news)
