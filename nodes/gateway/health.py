"""Watch the nodes from a thread, for /healthz and /metrics."""

import threading
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from covimap.nodes.gateway.vitals import Vitals, VitalsHistory
from covimap.nodes.stored.reader import StoredMap, open_stores
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.bus import Caller, endpoint
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import AwaitBarrier, ToClient
from covimap.protocol.tables import PIPELINE

_SAMPLE_S = 1.0
_FIRST_SAMPLES_S = 0.1
_PING = AwaitBarrier(0, [], 0)  # answered by the node's own loop, at once and without a commit


class Health(msgspec.Struct):
    healthy: bool
    nodes: dict[str, Vitals]


class Monitor(Collector):
    def __init__(self, folder: MapFolder, sockets: Path, stall_s: float) -> None:
        self._folder, self._sockets, self._history = folder, sockets, VitalsHistory(stall_s)
        self._stores = open_stores(folder)  # for every request too
        self._nodes = {node: Vitals() for node in PIPELINE}
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def health(self) -> Health:
        nodes = self._nodes
        return Health(self._thread.is_alive() and all(vitals.state == "ok" for vitals in nodes.values()), nodes)

    def _watch(self) -> None:
        callers = {node: Caller(endpoint(self._sockets, node), ToClient) for node in PIPELINE}
        while True:
            answered = set()
            for node in PIPELINE:
                while callers[node].receive() is not None:
                    answered.add(node)
                callers[node].send(_PING)
            with StoredMap.open(self._folder) as stored:
                done = {node: stored.counter(node, "images") for node in PIPELINE}
            self._nodes = self._history.update(time.monotonic(), done, answered)
            time.sleep(_FIRST_SAMPLES_S if any(v.state == "starting" for v in self._nodes.values()) else _SAMPLE_S)

    def collect(self) -> Iterator[Metric]:
        status, nodes = read_status(self._folder, cameras=False), self._nodes
        gauge, counter = GaugeMetricFamily, CounterMetricFamily
        by_node = (
            (gauge, "up", "1 if the node answers and advances.", lambda n: nodes[n].state == "ok"),
            (gauge, "backlog", "Accepted images that it has yet to finish.", lambda n: status.backlog.get(n, 0)),
            (gauge, "rate", "Images finished per second, over ten seconds.", lambda n: nodes[n].rate),
            (gauge, "delay_seconds", "Age of the oldest image in its backlog.", lambda n: nodes[n].delay_s),
            (counter, "images", "Images that it has finished.", lambda n: nodes[n].images),
            (counter, "busy_seconds", "Processor time, with that of its workers.", lambda n: status.busy_seconds[n]),
        )
        for kind, name, meaning, value in by_node:
            family = kind(f"covimap_node_{name}", meaning, labels=["node"])
            for node in PIPELINE:
                family.add_metric([node], value(node))
            yield family
        for name in ("images", "registered", "rejected", "models", "points", "keyframes"):
            yield gauge(f"covimap_{name}", f"`{name}` of the map's status.", getattr(status, name))
