"""Simulate more cores with matching workers that wait for a job's recorded time, and return its recorded result."""

import multiprocessing
import pickle
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path

from covimap.launch.quality import Quality
from covimap.nodes.matching.worker import perform
from covimap.protocol.bus import pool_endpoint
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.jobs import serve
from covimap.protocol.messages import MatchingTask, Pair
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.running import COMMAND, START_UP_S, progress_of, service

_RECORDING, _COUNTS = (16,), (1, 4, 8, 16)
_LAUNCH = """
cluster = {{local_workers = ["extraction"], listen = "127.0.0.1:{port}", keys = "{keys}"}}
gateway.enabled = false
second_try.enabled = false
"""
_POLL_S = 0.02

Recorded = dict[bytes, tuple[Pair, float]]  # the result and its processor seconds


def _pool(address: str, count: int, file: Path, parent: Connection) -> None:
    """Run simulated workers until the parent stops them. A job that is not in the file is really done, and added."""
    recorded: Recorded = pickle.loads(file.read_bytes()) if file.exists() else {}
    known, jobs = len(recorded), []

    def replay(task: MatchingTask) -> Pair:
        jobs.append(key := task.first.keypoints.xy[:8].tobytes() + task.second.keypoints.xy[:8].tobytes())
        if key in recorded:
            time.sleep(recorded[key][1])
        else:
            started = time.thread_time()
            recorded[key] = perform(task), time.thread_time() - started
        return recorded[key][0]

    parent.recv()
    for number in range(count):
        threading.Thread(target=serve, args=(address, f"waiting-{number}", replay), daemon=True).start()
    parent.recv()
    file.write_bytes(pickle.dumps(recorded.copy()))
    parent.send((len(jobs), len(recorded) - known))


def _await(folder: MapFolder, node: str, images: int) -> float:
    while progress_of(folder, node)[0] < images:
        time.sleep(_POLL_S)
    return time.perf_counter()


def simulate(dataset: DataSet, photos: int, quality: Quality, work: Path) -> Iterator[tuple[str, ...]]:
    """Time a run on photos that are described beforehand. Retrieval, matching's node and the mapper really work."""
    subprocess.run([COMMAND, "keys", work / "keys"], check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (launch := work / "launch.toml").write_text(_LAUNCH.format(port=port, keys=work / "keys"))
    (given := work / "photos").mkdir()
    for number, (name, data) in enumerate(islice(dataset.files(), photos), 1):
        (given / Path(name).name).write_bytes(data)
        photos = number
    arguments = str(launch), "--quality", quality
    with service(described := work / "described.map", *arguments), Client(described) as client:
        client.feed(given)
        _await(MapFolder(described), "extraction", photos)

    context = multiprocessing.get_context("spawn")
    for number, count in enumerate((*_RECORDING, *_COUNTS)):
        folder = MapFolder(Path(shutil.copytree(described, work / f"{number}.map")))
        with service(folder.path, *arguments):
            ours, theirs = context.Pipe()
            address = pool_endpoint(folder.sockets() or Path(), "matching")
            pool = context.Process(target=_pool, args=(address, count, work / "recorded", theirs), daemon=True)
            pool.start()
            time.sleep(START_UP_S)
            ours.send(None)
            started = time.perf_counter()
            rates = [f"{photos / (_await(folder, node, photos) - started):.1f}" for node in ("matching", "mapping")]
            busy = progress_of(folder, "mapping")[1] / (time.perf_counter() - started)
            ours.send(None)
            jobs = ours.recv()
            pool.kill()
        if number >= len(_RECORDING):
            yield str(count), *rates, f"{busy:.0%}", *map(str, jobs)
