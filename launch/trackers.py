"""The supervisor's tracking processes: one for each source that a client asks for."""

from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from covimap.launch.processes import Process
from covimap.protocol.bus import SUPERVISOR, Server, endpoint
from covimap.protocol.codec import unpack
from covimap.protocol.messages import Acknowledged, EndStream, Masking, Receipt, Refused, Track, VideoSource

_REMEMBERED = 1000  # ended sources, whose clients may yet ask for the outcome
_OTHER_MASKS = "is being read without these masks; feed it again once it has ended, or the service was restarted"


def report_file(sockets: Path, name: str) -> Path:
    """Return where a tracking process writes its `Receipt`: when its source is open, and again at the end."""
    return sockets / f"{name}.report"


@dataclass
class _TrackedSource:
    video: VideoSource
    process: Process
    started: bool = False
    ended: bool = False
    receipt: Receipt | None = None
    waiters: dict[bytes, Track] = field(default_factory=dict)


class Trackers:
    """Schedules tracking processes. Files take turns, `parallel` at a time, and a paced source starts at once."""

    def __init__(self, sockets: Path, parallel: int) -> None:
        self.server = Server(endpoint(sockets, SUPERVISOR), Track | EndStream)
        self._sockets = sockets
        self._parallel = parallel
        self._sources: dict[int, _TrackedSource] = {}  # by token
        self._count = 0
        self.to_end: set[Process] = set()

    def add(self, token: int, video: VideoSource) -> _TrackedSource:
        if token not in self._sources:
            running = (source for source in self._sources.values() if not source.ended)
            same = (s for s in running if (s.video.location, s.video.topic) == (video.location, video.topic))
            node = "following" if video.follow else "tracking"
            self._count += 1
            self._sources[token] = next(same, None) or _TrackedSource(
                video, Process(f"{node}-{self._count}", node, "node", source=video)
            )
            for old in [t for t, source in self._sources.items() if source.ended][:-_REMEMBERED]:
                del self._sources[old]
        return self._sources[token]

    def serve(self) -> list[Process]:
        """Take requests and answer those that are due. Returns the processes to start."""
        for peer, request in self.server.receive():
            if isinstance(request, EndStream):
                self._end_stream(peer, request)
                continue
            source = self.add(request.token, request.source)
            if request.source.masking not in (Masking(), source.video.masking):
                self.server.send(peer, Refused(request.ticket, f"{source.video.name}: {_OTHER_MASKS}"))
            elif request.until == "queued":
                self.server.send(peer, Acknowledged(request.ticket))
            else:
                source.waiters[peer] = request
        starting = []
        for source in self._sources.values():
            if source.waiters:
                self._answer(source)
            if not source.started and (source.process.paced or self._files_running() < self._parallel):
                source.started = True
                starting.append(source.process)
        return starting

    def _end_stream(self, peer: bytes, request: EndStream) -> None:
        running = (source for source in self._sources.values() if not source.ended)
        readers = {s.process for s in running if (known := self._report(s.process)) and known.stream == request.stream}
        self.to_end |= readers
        if not readers:  # or else the repeated request is answered
            self.server.send(peer, Acknowledged(request.ticket))

    def _files_running(self) -> int:
        return len({s.process for s in self._sources.values() if s.started and not s.ended and not s.process.paced})

    def _answer(self, source: _TrackedSource) -> None:
        receipt = source.receipt or self._report(source.process)
        for peer, request in list(source.waiters.items()):
            if receipt is not None and (source.ended or (request.until == "opened" and receipt.outcome != "rejected")):
                self.server.send(peer, replace(receipt, ticket=request.ticket))
                del source.waiters[peer]

    def _report(self, process: Process) -> Receipt | None:
        path = report_file(self._sockets, process.name)
        return unpack(path.read_bytes(), Receipt) if path.exists() else None

    def end(self, process: Process, failure: str = "") -> None:
        source = next(source for source in self._sources.values() if source.process == process)
        source.receipt = Receipt(0, source.video.name, "rejected", cause=failure) if failure else self._report(process)
        source.ended = True
        self.to_end.discard(process)
        report_file(self._sockets, process.name).unlink(missing_ok=True)
