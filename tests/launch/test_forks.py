import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from covimap.launch import forks
from covimap.launch.schema import read_launch_file
from covimap.launch.supervisor import Service
from covimap.protocol.client import Client
from covimap.protocol.tables import PIPELINE
from tests.support import PATIENCE_S, children, lean_launch, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a fork server")


def servers():
    living = (child for child in psutil.Process().children() if child.status() != psutil.STATUS_ZOMBIE)
    return [child for child in living if "covimap.launch.fork_server" in child.cmdline()]


def shared_mb(process):
    """Of its anonymous memory, what the others bear."""
    lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()[1:]
    sizes = {line.split()[0]: int(line.split()[1]) / 1024 for line in lines}
    return sizes["Anonymous:"] - sizes["Pss_Anon:"]


def maps_photos(running, photos):
    with Client(running.folder.path) as client:
        client.feed(*sorted(photos.path.iterdir())[:3])
        return client.wait(PATIENCE_S).registered == 3


def test_processes_share_their_libraries_and_the_server_leaves(tmp_path, photos, monkeypatch):
    monkeypatch.setattr(forks, "_PATIENCE_S", PATIENCE_S)
    before = {child.pid for child in psutil.Process().children()}
    with Service(tmp_path / "a.map", read_launch_file(lean_launch(tmp_path))) as running:
        assert maps_photos(running, photos)
        own = children(psutil.Process())
        assert own.keys() >= set(PIPELINE)
        assert all(shared_mb(process) > 10 and os.getpgid(process.pid) == process.pid for process in own.values())
        pids = before | {process.pid for process in own.values()}
        until(lambda: {child.pid for child in psutil.Process().children()} <= pids)
    assert {child.pid for child in psutil.Process().children()} <= before


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_service_starts_without_a_server_that_has_died_or_hangs(tmp_path, photos, monkeypatch, number):
    monkeypatch.setattr(forks, "_PATIENCE_S", 0.5)
    forks.Forks.prepare()
    until(servers)[0].send_signal(number)
    with Service(tmp_path / "a.map", read_launch_file(lean_launch(tmp_path))) as running:
        assert maps_photos(running, photos)
        assert not servers()


def test_a_process_with_more_threads_is_not_forked():
    server = forks.Forks()
    try:
        assert server.is_running() and server.start("mapping", 0, 2, []) is None
    finally:
        server.close()
