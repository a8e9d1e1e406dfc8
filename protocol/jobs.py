"""Leased jobs for stateless workers. A job holds all that it needs, and may be done twice."""

import secrets
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec

from covimap.protocol import heartbeat
from covimap.protocol.bus import REPEAT_S, Caller, Server
from covimap.protocol.codec import unpack
from covimap.protocol.errors import BadMessageError, CovimapError, describe_error
from covimap.protocol.messages import PHOTO_LANE, PHOTO_TURN_S, Failure, Job, Presence, Ready, Result, Task
from covimap.protocol.system import keep_freed_memory, return_freed_memory
from covimap.protocol.validation import check_result

Key = TypeVar("Key", bound=Hashable)
Kind = TypeVar("Kind", bound=msgspec.Struct)

_ATTEMPTS = 3
_KEPT_AHEAD = 1024  # results that nobody has asked for yet
_WARY_S = 60.0  # without speculative jobs after one was lost, so that only needed jobs can crash workers


class UnfitError(Exception):
    """This worker cannot do any of the service's jobs. A CovimapError would be the result of the one in hand."""


@dataclass
class _Pending(Generic[Key]):
    key: Key
    lane: int
    attempts: int = _ATTEMPTS
    failures: int = 0
    wanted: bool = True  # False for a speculative job


@dataclass
class _Lease(Generic[Key]):
    pending: _Pending[Key]
    task: Task
    job: int
    life: int
    started: float


class Pool(Generic[Key]):
    """Hands out jobs by key. `build` makes a key's task when a worker is free, or says why it cannot."""

    def __init__(self, address: str, build: Callable[[Key], Task | Failure], lease_s: float) -> None:
        self.server = Server(address, Ready | Presence)
        self.results: dict[Key, Result] = {}
        self._build = build
        self._lease_s = lease_s
        self._queue: list[_Pending[Key]] = []
        self._leases: dict[str, _Lease[Key]] = {}
        self._idle: dict[str, tuple[bytes, Ready, float]] = {}
        self._present_until: dict[str, float] = {}  # of remote workers
        self._job = secrets.randbits(60)  # so that a result from before a restart matches no job
        self._photo_at = 0.0
        self._ahead: dict[Key, Result] = {}
        self._wary_until = 0.0

    @property
    def workers(self) -> int:
        return len(self._idle) + len(self._leases)

    def submit(self, key: Key, lane: int, *, failed_before: bool = False) -> None:
        """Queue a job. One that `failed_before` gets one attempt, since a hang would delay every start."""
        pending = _Pending(key, lane, 1 if failed_before else _ATTEMPTS)
        if key in self._ahead:
            self.results[key] = self._ahead.pop(key)
        elif begun := [
            lease for lease in self._leases.values() if lease.pending.key == key and not lease.pending.wanted
        ]:
            begun[0].pending = pending
        else:
            self._queue.append(pending)

    def collect(self) -> float:
        """Move finished jobs to `results`, and take back lost ones. Returns the workers' processor seconds."""
        seconds = 0.0
        for peer, message in self.server.receive(limit=4096):
            if isinstance(message, Presence):
                self._present_until[message.worker] = time.monotonic() + message.for_s
            else:
                seconds += message.seconds
                self._hear(peer, message)
        for worker in [worker for worker, until in self._present_until.items() if until <= time.monotonic()]:
            self._forget(worker)
        for worker, lease in list(self._leases.items()):
            if time.monotonic() - lease.started > self._lease_s:
                self._take_back(worker, f"took a worker over {self._lease_s:g} s")
        return seconds

    def _hear(self, peer: bytes, ready: Ready) -> None:
        if lease := self._leases.get(ready.worker):
            if ready.job == lease.job and ready.result is not None:
                self._take_in(ready.worker, ready.result)
            elif ready.life != lease.life:
                self._take_back(ready.worker, "crashed a worker")
            elif time.monotonic() - lease.started > 2 * REPEAT_S:
                self._put_back(self._leases.pop(ready.worker).pending)  # the job never reached it
            else:
                return  # this message crossed the job on its way
        if not (isinstance(ready.result, Failure) and ready.result.crashed):
            self._idle[ready.worker] = peer, ready, time.monotonic()

    def _forget(self, worker: str) -> None:
        del self._present_until[worker]
        self._idle.pop(worker, None)
        if lease := self._leases.pop(worker, None):
            self._put_back(lease.pending)

    def _put_back(self, pending: _Pending[Key]) -> None:
        if pending.wanted:
            self._queue.insert(0, pending)

    def _take_in(self, worker: str, result: Result) -> None:
        try:
            check_result(self._leases[worker].task, result)
        except BadMessageError as error:
            self._take_back(worker, f"got a worker's wrong answer ({error})")
            return
        if isinstance(result, Failure) and result.crashed:
            self._take_back(worker, f"crashed a worker ({result.cause})")
        elif (pending := self._leases.pop(worker).pending).wanted:
            self.results[pending.key] = result
        else:
            self._keep_ahead(pending.key, result)

    def _keep_ahead(self, key: Key, result: Result) -> None:
        self._ahead[key] = result
        if len(self._ahead) > _KEPT_AHEAD:
            del self._ahead[next(iter(self._ahead))]

    def _take_back(self, worker: str, cause: str) -> None:
        pending = self._leases.pop(worker).pending
        pending.failures += 1
        self._wary_until = time.monotonic() + _WARY_S
        if pending.failures < pending.attempts:
            self._put_back(pending)
        elif pending.wanted:
            self.results[pending.key] = Failure(f"{cause} {pending.attempts} times" if pending.attempts > 1 else cause)

    def dispatch(self, foreseen: Iterable[Key] = ()) -> bool:
        """Give work to idle workers. Returns whether this added to `results`.

        Spare workers do `foreseen` jobs, in their order. Those count only once they are submitted.
        """
        before, work = len(self.results), self._work(foreseen)
        while self._idle:
            worker, (peer, ready, heard) = next(reversed(self._idle.items()))
            if time.monotonic() - heard > 3 * REPEAT_S:
                del self._idle[worker]
            elif (pending := next(work, None)) is None:
                break
            elif not isinstance(task := self._build(pending.key), Failure):
                del self._idle[worker]
                self._job += 1
                self._leases[worker] = _Lease(pending, task, self._job, ready.life, time.monotonic())
                self.server.send(peer, Job(self._job, task))
            elif pending.wanted:
                self.results[pending.key] = task
        return len(self.results) > before

    def _work(self, foreseen: Iterable[Key]) -> Iterator[_Pending[Key]]:
        while self._queue:
            yield self._next()
        for key in foreseen if time.monotonic() >= self._wary_until else ():
            done = key in self._ahead or key in self.results
            if not done and all(lease.pending.key != key for lease in self._leases.values()):
                yield _Pending(key, PHOTO_LANE, wanted=False)

    def _next(self) -> _Pending[Key]:
        photos_first = time.monotonic() - self._photo_at > PHOTO_TURN_S
        wanted = (n for n, pending in enumerate(self._queue) if (pending.lane == PHOTO_LANE) == photos_first)
        pending = self._queue.pop(next(wanted, 0))
        if pending.lane == PHOTO_LANE:
            self._photo_at = time.monotonic()
        return pending


def serve(address: str, worker: str, perform: Callable[[Any], Result]) -> None:
    """Run a worker's loop for ever. An unexpected error ends the process, and the pool retries the job."""
    pool = Caller(address, Job)
    keep_freed_memory()
    life = secrets.randbits(60)
    ready = Ready(worker, life)
    while True:
        pool.send(ready)
        ready = Ready(worker, life)
        heartbeat.beat()
        with heartbeat.doing("idle"):
            job = pool.receive(REPEAT_S)
        if job:
            heartbeat.beat()
            started = time.process_time()
            try:
                result = perform(job.task)
            except CovimapError as error:
                result = Failure(str(error))
            except UnfitError as error:
                raise CovimapError(f"{worker}: {error}") from None
            except Exception as error:
                pool.send_last(Ready(worker, life, job.job, Failure(describe_error(error), crashed=True)))
                raise
            ready = Ready(worker, life, job.job, result, time.process_time() - started)
        else:
            return_freed_memory()


def read_options(options: msgspec.Raw, kind: type[Kind]) -> Kind:
    """Decode the options of a job. A worker that cannot is at fault itself, and the image is not blamed."""
    try:
        return unpack(options, kind)
    except BadMessageError as error:
        cause = str(error).removeprefix("malformed message: ")
        raise UnfitError(f"this covimap cannot follow the service's options ({cause}); install the same one") from None
