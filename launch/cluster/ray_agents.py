"""The process that keeps agents running on a Ray cluster. Ray places and restarts them, and sees no image."""

import logging
import os
import socket
from ipaddress import ip_address
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from covimap.launch.cluster.agent import Agent
from covimap.launch.cluster.keys import Key, allow, read_allowed, read_service_key
from covimap.launch.cluster.options import POOLS, Address, PoolName
from covimap.launch.schema import Launch
from covimap.protocol import heartbeat
from covimap.protocol.errors import CovimapError

_CONNECT_S = 5.0

log = logging.getLogger(__name__)


class RemoteWorker:
    def run(self, pool: PoolName, address: Address, key: Key) -> str:
        """Run an agent, and return the reason if it cannot go on."""
        try:
            Agent(pool, address, key, 1).run()
        except CovimapError as error:
            return f"{socket.gethostname()}: {error}"


def _join(ray: ModuleType, address: str) -> None:
    try:
        if address != "auto":
            head = Address.parse(address)
            socket.create_connection(head, _CONNECT_S).close()  # Ray would try for minutes
            address = str(head).removeprefix("tcp://")
        ray.init(address=address, logging_level=logging.ERROR)
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConnectionError(f"cannot join the Ray cluster at {address}: {cause}") from None


def _start_over(cause: str) -> NoReturn:
    """Exit, so that the supervisor starts a new process: Ray's client does not outlive its cluster."""
    log.warning("%s", cause)
    os._exit(1)


def _is_wildcard(host: str) -> bool:
    try:
        return ip_address(host).is_unspecified
    except ValueError:
        return False


def main(sockets: Path, launch: Launch) -> None:
    options, service = launch.cluster.ray, read_service_key(Path(launch.cluster.keys))
    try:
        import ray
    except ImportError:
        raise CovimapError("cluster.ray needs Ray; install covimap with its `ray` extra") from None
    try:
        _join(ray, options.address)
    except ConnectionError as error:
        if not read_allowed(sockets):
            raise CovimapError(str(error)) from None
        _start_over(str(error))  # it was there before, and may come back
    allow(sockets, "ray", key := Key.new(service))  # it ends with this process, like the actors
    address = Address.parse(launch.cluster.listen)
    if _is_wildcard(address.host):
        address = Address(ray.util.get_node_ip_address(), address.port)
    actor = ray.remote(num_cpus=1, max_restarts=-1, max_task_retries=-1, scheduling_strategy="SPREAD")(RemoteWorker)
    gpus = {"extraction": 0, "matching": options.gpus_per_matching_worker}
    counts = {"extraction": options.extraction_workers, "matching": options.matching_workers}
    # By turns, so that a cluster too small for all of them has some of each kind.
    pools = [pool for turn in range(max(counts.values())) for pool in POOLS if turn < counts[pool]]
    actors = [actor.options(num_gpus=gpus[pool]).remote() for pool in pools]
    runs = [worker.run.remote(pool, address, key) for worker, pool in zip(actors, pools, strict=True)]
    while not (ended := ray.wait(runs, timeout=1)[0]):
        heartbeat.beat()
    try:
        cause = ray.get(ended[0])
    except ray.exceptions.RayError as error:
        cause = str(error).strip().splitlines()[-1]
        if not isinstance(error, ray.exceptions.RayTaskError) and not getattr(error, "actor_init_failed", False):
            _start_over(f"lost the Ray cluster: {cause}")
        cause += "; is this covimap installed on every node?"
    raise CovimapError(f"a worker on Ray cannot run: {cause}")
