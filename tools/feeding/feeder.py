"""Feed a service from the command line, with progress."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from covimap.launch.schema import Launch
from covimap.launch.supervisor import Service
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.feeding.feeds import Feed, Feeds
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Receipt
from covimap.protocol.status import Status
from covimap.tools.terminal.progress import ProgressDisplay
from covimap.tools.terminal.reports import receipt_line


class Feeder:
    """Feeds a service within a `with` block. `check` raises if that has failed. `receipts` are the last feed's."""

    def __init__(self, folder: MapFolder, check: Callable[[], None] = lambda: None) -> None:
        self.receipts: list[Receipt] = []
        self.display = ProgressDisplay()
        self.feeds = Feeds(folder, self.tick)
        self._folder = folder
        self._check = check
        self._unfed = 0
        self._step = ""

    def __enter__(self) -> Self:
        self.display.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.display.__exit__()
        self.feeds.requester.close()

    def say(self, line: str) -> None:
        self.display.say(line)

    def tick(self, step: str = "") -> None:
        """Check the service, and show its progress with the `step` that it is at."""
        self._check()
        self.display.update(lambda: read_status(self._folder, cameras=False), self._unfed, step=step or self._step)

    def feed(self, feeds: list[Feed], *, to_the_end: bool) -> list[Receipt]:
        for remark in (remark for feed in feeds for remark in feed.remarks):
            self.say(remark)
        self._unfed = sum(source.kind == "photo" for feed in feeds for source in feed.sources)
        self.receipts = []
        for receipt in self.feeds.feed(feeds, to_the_end=to_the_end):
            self._unfed = max(self._unfed - 1, 0)
            self.receipts.append(receipt)
            if receipt.cause:
                self.say(receipt_line(receipt))
        return self.receipts

    def wait(self) -> Status:
        self._step = "refining the map"
        self.feeds.wait()
        self._step = ""
        status = read_status(self._folder)
        self.display.update(lambda: status, now=True)
        return status


@contextmanager
def join_or_start(folder: MapFolder, read_launch: Callable[[], Launch]) -> Iterator[Feeder]:
    """Yield a feeder of the map's running service, or of one that is started for the length of the block."""
    with ExitStack() as stack:
        service = None if folder.sockets() else stack.enter_context(Service(folder.path, read_launch()))
        yield stack.enter_context(Feeder(folder, service.check) if service else Feeder(folder))
