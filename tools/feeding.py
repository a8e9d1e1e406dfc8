"""Feed a service from the command line, with progress."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

from covimap.protocol.cameras import Camera
from covimap.protocol.client import Client
from covimap.protocol.messages import Receipt
from covimap.protocol.sources import Source
from covimap.protocol.status import Status
from covimap.tools.progress import ProgressDisplay

Batch = tuple[list[Source], Camera | None]


class Feeder:
    """`check` raises if the service has failed. `receipts` holds what became of each file."""

    def __init__(self, map_folder: Path, display: ProgressDisplay, check: Callable[[], None] = lambda: None) -> None:
        self.receipts: list[Receipt] = []
        self.client = Client(map_folder, on_wait=self.tick)
        self._display = display
        self._check = check
        self._unfed = 0

    def tick(self) -> None:
        self._check()
        self._display.update(self.client.status, self._unfed)

    def feed(self, batches: list[Batch]) -> None:
        self._unfed = sum(len(sources) for sources, _ in batches)
        for sources, camera in batches:
            for receipt in self.client._feed_sources(sources, camera):
                self._unfed -= 1
                self.receipts.append(receipt)
                if receipt.outcome == "rejected":
                    self._display.say(f"rejected {receipt.name}: {receipt.cause}")

    def wait(self) -> Status:
        status = self.client.wait()
        self._display.update(lambda: status, now=True)
        return status

    def outcomes(self) -> Counter[str]:
        return Counter(receipt.outcome for receipt in self.receipts)
