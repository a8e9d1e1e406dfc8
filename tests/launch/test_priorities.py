"""What a user waits for has normal priority. Workers yield only to a live stream."""

import os
from concurrent.futures import ThreadPoolExecutor

import psutil

from covimap.launch import priorities
from covimap.launch.schema import read_launch_file
from covimap.launch.supervisor import Service
from covimap.protocol.client import Client
from tests.support import PATIENCE_S, children, covimap, inject, lean_launch, until

# Each process notes its name and its niceness whenever it shows that it is alive.
SPY = """
import os, pathlib, sys
from covimap.protocol import heartbeat
def beat(real=heartbeat.beat, noted=set()):
    if (line := f"{sys.orig_argv[-1]} {os.getpriority(os.PRIO_PROCESS, 0)}") not in noted:
        noted.add(line)
        with pathlib.Path(__file__).with_name("noted").open("a") as file:
            print(line, file=file)
    real()
heartbeat.beat = beat
"""


def test_every_process_of_a_run_has_the_priority_of_the_command(tmp_path, photos, monkeypatch):
    inject(monkeypatch, tmp_path, SPY)
    (launch := tmp_path / "few.toml").write_text("[extraction]\nmax_features = 100\n")
    covimap("run", *sorted(photos.path.iterdir())[::2], "--map", tmp_path / "a.map", "--launch", launch)
    noted = [line.rsplit(maxsplit=1) for line in (tmp_path / "noted").read_text().splitlines()]
    assert {name for name, _ in noted} >= {"rematching", "extraction-worker-0", "matching-worker-0", "mapping"}
    assert {int(niceness) for _, niceness in noted} == {os.nice(0)}


def test_workers_yield_to_a_live_stream_and_get_their_priority_back(tmp_path, video, monkeypatch):
    monkeypatch.setattr(priorities, "_RESTORE_AFTER_S", 0.5)
    normal, me = os.nice(0), psutil.Process()

    def workers_have(niceness):
        return [child.nice() for name, child in children(me).items() if "worker" in name] == [niceness] * 2

    launch = read_launch_file(lean_launch(tmp_path))
    with Service(tmp_path / "a.map", launch) as running, Client(running.folder.path) as client:
        until(lambda: workers_have(normal))
        feeding = ThreadPoolExecutor(1).submit(client.feed, video.path, realtime=True)
        until(lambda: workers_have(min(normal + 10, 19)))
        feeding.result()
        assert client.wait(PATIENCE_S).streams[0].posed > 0
        until(lambda: workers_have(normal))
