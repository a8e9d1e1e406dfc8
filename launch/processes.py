"""The table of a service's processes."""

from dataclasses import dataclass, field

from covimap.launch.schema import Launch
from covimap.launch.system import usable_cores
from covimap.protocol.bus import LOCATOR, VIEWER
from covimap.protocol.messages import VideoSource, is_paced
from covimap.protocol.tables import PIPELINE

_MAX_DEFAULT_WORKERS = 8
_SPARE_TIME_NICENESS = 19  # only for work that no command or page waits for


@dataclass(frozen=True)
class Process:
    """A process of the service. It runs `main` of the module `nodes.<node>.<role>`.

    For the node `cluster` it is `relay` or `ray_agents`, a module of `launch.cluster`. `bus` is in `launch` too.
    """

    name: str
    node: str
    role: str
    threads: int = 1
    niceness: int = 0
    source: VideoSource | None = field(default=None, repr=False)  # of a tracking process

    @property
    def paced(self) -> bool:
        """Whether it tracks a source that delivers at its own pace."""
        return self.source is not None and is_paced(self.source.kind, realtime=self.source.realtime)


def worker_process(node: str, number: int) -> Process:
    return Process(f"{node}-worker-{number}", node, "worker")


def rematching_process(*, awaited: bool) -> Process:
    """Return the re-matching process: one that `run` waits for, or a service's, at the lowest priority."""
    if awaited:
        return Process("rematching", "rematching", "once")
    return Process("rematching", "rematching", "at_pauses", niceness=_SPARE_TIME_NICENESS)


def plan(launch: Launch) -> list[Process]:
    """List the pipeline's processes. Each has one thread but the mapper, whose linear algebra gains from more."""
    cores = launch.cores or usable_cores()
    processes = [
        Process(node, node, "node", max(1, min(4, cores // 4)) if node == "mapping" else 1) for node in PIPELINE
    ]
    for node, wanted in (("extraction", launch.extraction.workers), ("matching", launch.matching.workers)):
        if node in launch.cluster.local_workers:
            count = wanted or min(cores, max(2, cores // 2), _MAX_DEFAULT_WORKERS)
            processes += [worker_process(node, number) for number in range(count)]
    if launch.cluster.listen:
        processes.append(Process("relay", "cluster", "relay"))
    if launch.cluster.ray.address:
        processes.append(Process("ray-agents", "cluster", "ray_agents"))
    return processes


def plan_front(launch: Launch) -> list[Process]:
    """List the processes that serve users and store nothing. `launch` has them, and `run` does not."""
    processes = [
        Process(LOCATOR, LOCATOR, "node"),
        Process("bus", "bus", "node"),
        Process("judge", "judge", "node", niceness=_SPARE_TIME_NICENESS),
    ]
    if launch.second_try.enabled:
        processes.append(rematching_process(awaited=False))
    if launch.gateway.enabled:
        processes.append(Process("gateway", "gateway", "node"))
        if launch.viewer.enabled:
            processes.append(Process(VIEWER, "viewer", "node"))
    return processes
