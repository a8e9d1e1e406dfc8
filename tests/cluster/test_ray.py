import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from covimap.protocol.client import Client
from tests.cluster.hosts import free_port
from tests.support import PATIENCE_S, covimap, until

pytestmark = pytest.mark.skipif(importlib.util.find_spec("ray") is None, reason="the `ray` extra is not installed")


@pytest.fixture
def offline(hosts):
    """The environment in which Ray asks nothing of any other machine."""
    home = Path(hosts.enter_context(tempfile.TemporaryDirectory()))  # a short path, for Ray's sockets
    # Without this file the head asks cloud metadata servers where it runs, even when usage stats are off.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        "HOME": str(home),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "none",  # or the head reports that they are off
        "RAY_AUTH_MODE": "disabled",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # or Ray finds its own address by the route to a public DNS server
    }


def command(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


def test_ray_places_the_workers_and_replaces_that_of_a_lost_node(offline, hosts, key, photos, tmp_path):
    inside = {"namespace": hosts.namespace(), "env": offline}
    ray = hosts.start(sys.executable, Path(__file__).with_name("two_ray_nodes.py"), stdin=subprocess.PIPE, **inside)
    ray.says("head at", timeout_s=PATIENCE_S)
    head = re.search(r"head at (\S+)", ray.said)[1]
    placement = f'[cluster.ray]\naddress = "{head}"\nextraction_workers = 1\nmatching_workers = 1'
    service = hosts.service(f'listen = "tcp://0.0.0.0:7420"\n{placement}', **inside)
    files = sorted(photos.path.iterdir())
    with Client(tmp_path / "a.map") as client:
        client.feed(*files[:3])
        until(lambda: service.poll() is not None or client.status().pairs_tried == 3)
        ray.stdin.write(b"\n")
        ray.stdin.flush()
        ray.says("lost a node")
        client.feed(*files[3:])
        status = client.wait(PATIENCE_S)
    assert (status.images, status.registered, status.pairs_tried) == (12, 12, 66)
    assert service.said.count("ray at 127.0.0.1 joined") >= 3
    assert "ray-agents" not in service.said

    def workers():
        return [p for p in psutil.Process(ray.pid).children(recursive=True) if "covimap.launch.child" in command(p)]

    assert len(workers()) >= 2
    service.terminate()
    until(lambda: not workers(), timeout_s=30)


def test_an_absent_cluster_ends_the_command_with_its_cause(key, photos, tmp_path):
    (tmp_path / "ray.toml").write_text(
        f'[cluster]\nlisten = "127.0.0.1:{free_port()}"\nkeys = "keys"\nlocal_workers = []\n'
        f'[cluster.ray]\naddress = "127.0.0.1:{free_port()}"\nmatching_workers = 1'
    )
    done = covimap("run", photos.path, "--map", tmp_path / "a.map", "--launch", tmp_path / "ray.toml", status=1)
    assert re.search(r"cannot join the Ray cluster at 127.0.0.1:\d+: Connection refused", done.stderr)
