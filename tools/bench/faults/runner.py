"""One round: map a set of files while processes are killed. The seed fixes the choices, but not the machine's pace."""

import random
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol.bus import VIEWER
from covimap.protocol.folder import MapFolder
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.status import Status
from covimap.protocol.store import reading
from covimap.protocol.tables import PHOTOS, PIPELINE, STREAMS
from covimap.tools.bench.faults.subject import ALL, SUPERVISOR, ServiceUnderTest, require
from covimap.tools.bench.faults.traffic import Traffic

# The chance that a kill is aimed at a phase when it is seen to begin. Those that come often get a small one.
PHASES = {"upload": 0.1, "adjustment": 0.4, "loop": 1.0, "merge": 1.0, "codebook": 0.6, "export": 1.0}
_POLL_S = 0.001
_LOOK_S = 0.2
_ROUND_LIMIT_S = 1800.0


@dataclass(frozen=True)
class FaultPlan:
    """Up to `random_kills` come a mean of `gap_s` after the last restart, and up to `aimed_kills` in each phase.

    `whole_share` of them hit the supervisor, or every process at once.
    """

    seed: int = 0
    random_kills: int = 0
    aimed_kills: int = 0
    gap_s: float = 1.0
    whole_share: float = 0.15
    phases: Mapping[str, float] = field(default_factory=PHASES.copy)
    viewer: bool = True


@dataclass
class Tally:
    """The totals of the rounds. A restart is the seconds from a kill until each killed node's loop runs again."""

    victims: Counter[str] = field(default_factory=Counter)
    phases: Counter[str] = field(default_factory=Counter)
    checks: int = 0
    restarts: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))


def run_round(
    work: Path, parts: Sequence[Sequence[Path]], camera: str | None, plan: FaultPlan, tally: Tally
) -> tuple[Status, list[ModelSnapshot]]:
    """Run a round, add to `tally` and return the finished map. Raises BrokenPromiseError."""
    subject = ServiceUnderTest(work, plan.viewer)
    traffic = Traffic(subject.port, parts, camera)
    with ThreadPoolExecutor(1) as contributor, ThreadPoolExecutor(1) as checker:
        try:
            subject.start()
            _Killer(subject, traffic, plan, tally, checker).run_until(contributor.submit(traffic.run))
        finally:
            traffic.abandoned.set()
            subject.stop()
    _verify(subject.folder, traffic.acknowledged)
    status = read_status(subject.folder)
    held = status.images - sum(stream.frames - 1 for stream in status.streams)
    require(held == (sent := sum(map(len, parts))), f"{sent} files were sent, and the map holds {held}")
    require(not any(status.backlog.values()), f"work is left over: {status.backlog}")
    require(not any(failure.step for failure in status.failures), f"steps have failed: {status.failures}")
    require(all(stream.ended and not stream.dropped for stream in status.streams), "a video was not read whole")
    require("Traceback" not in (log := subject.log.read_text()), f"a process crashed by itself: {log}")
    return status, read_models(subject.folder)


def _verify(folder: MapFolder, acknowledged: Mapping[str, int | str]) -> None:
    require(not (problems := check_map(folder)), "; ".join(problems))
    with reading(folder.store("ingest")) as txn:
        held: dict[int | str, str] = {image: photo.name for (image,), photo in PHOTOS.items(txn)}
        held |= {f"video-{number}": stream.name for (number,), stream in STREAMS.items(txn)}
    for name, number in acknowledged.items():
        require(held.get(number) == name, f"{name} was acknowledged, and is lost")


def _kind(name: str) -> str:
    return name.rstrip("-0123456789")


class _Killer:
    def __init__(
        self, subject: ServiceUnderTest, traffic: Traffic, plan: FaultPlan, tally: Tally, checker: ThreadPoolExecutor
    ) -> None:
        self._subject, self._traffic, self._plan, self._tally, self._checker = subject, traffic, plan, tally, checker
        self._random = random.Random(plan.seed)
        self._left = Counter(dict.fromkeys(plan.phases, plan.aimed_kills) | {"random": plan.random_kills})
        self._seen: set[tuple[str, str]] = set()
        self._checks: list[Future[None]] = []
        self._down: dict[str, tuple[float, int]] = {}  # the time of the kill, and the beats until then
        self._all_down_since: float | None = None
        self._due: float | None = None

    def run_until(self, done: Future[None]) -> None:
        look_at, deadline = 0.0, time.monotonic() + _ROUND_LIMIT_S
        while not done.done():
            if (now := time.monotonic()) > look_at:
                require(now < deadline, "the round did not finish")
                self._subject.look()
                look_at = now + _LOOK_S
                while self._checks and self._checks[0].done():
                    self._checks.pop(0).result()
            self._note_restarts(now)
            self._aim()
            self._strike_at_random(now)
            time.sleep(_POLL_S if self._plan.aimed_kills else _LOOK_S / 4)
        for future in (done, *self._checks):
            future.result()

    def _note_restarts(self, now: float) -> None:
        heartbeats = self._subject.heartbeats
        for name, (since, beats) in list(self._down.items()):
            if name not in heartbeats:
                del self._down[name]
            elif heartbeats[name].beats not in (0, beats):
                self._tally.restarts[_kind(name)].append(now - since)
                del self._down[name]
        if self._all_down_since is not None and self._nodes_are_up():
            self._tally.restarts[ALL].append(now - self._all_down_since)
            self._all_down_since = None

    def _nodes_are_up(self) -> bool:
        return all(node in self._subject.heartbeats and self._subject.heartbeats[node].beats for node in PIPELINE)

    def _aim(self) -> None:
        living = self._subject.heartbeats.keys() - self._down.keys()
        before, self._seen = self._seen, {(name, act) for name in living for act in self._subject.activities(name)}
        for name, phase in sorted(self._seen - before):
            if self._left[phase] > 0 and self._random.random() < self._plan.phases[phase]:
                self._left[phase] -= phase in self._kill(name)
                return

    def _strike_at_random(self, now: float) -> None:
        waiting = self._down.keys() - {VIEWER}  # which the mapping does not wait for
        if waiting or not self._nodes_are_up() or not self._left["random"] or not self._subject.children:
            self._due = None
        elif self._due is None:
            self._due = now + self._random.expovariate(1 / self._plan.gap_s)
        elif now > self._due:
            self._left["random"] -= 1
            self._kill(self._random.choice(sorted(self._subject.children)))

    def _kill(self, target: str) -> set[str]:
        """Kill the target, alone or with the whole service. Returns the phases that this cut short."""
        subject, whole = self._subject, self._random.random() < self._plan.whole_share
        victim = self._random.choice((SUPERVISOR, ALL)) if whole else target
        if (doing := subject.kill(victim, first=target)) is None:
            return set()
        now, acknowledged = time.monotonic(), dict(self._traffic.acknowledged)
        self._tally.victims[_kind(victim)] += 1
        self._tally.phases.update(doing & PHASES.keys())
        if whole:
            self._checker.submit(self._check, acknowledged).result()  # exactly what the kill left
            self._down.clear()
            self._all_down_since = time.monotonic()
            subject.start()
        else:
            self._down[victim] = now, subject.heartbeats[victim].beats if victim in subject.heartbeats else 0
            self._checks.append(self._checker.submit(self._check, acknowledged))
        self._due = None
        return doing

    def _check(self, acknowledged: Mapping[str, int | str]) -> None:
        _verify(self._subject.folder, acknowledged)
        self._tally.checks += 1
