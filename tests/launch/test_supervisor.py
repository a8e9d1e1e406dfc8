import signal

import psutil
import pytest

from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.tables import PIPELINE
from covimap.tools.evaluation import accuracy
from tests.support import PATIENCE_S, children, covimap, poses_of, service, until


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_and_no_lock_outlives_the_service(tmp_path, photos, number):
    folder = tmp_path / "a.map"
    with service(folder) as process, Client(folder) as client:
        client.feed(photos.path / "view-000.jpg")
        running = until(lambda: (found := children(process)).keys() >= {*PIPELINE, "matching-worker-0"} and found)
        process.send_signal(number)
        assert process.wait(30) == (0 if number != signal.SIGKILL else -number)
    until(lambda: MapFolder(folder).sockets() is None, timeout_s=10)
    until(lambda: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in running.values()), timeout_s=10)


def test_every_process_can_be_killed_while_photos_flow(tmp_path, photos):
    folder, files = tmp_path / "a.map", sorted(photos.path.iterdir())
    victims = [*PIPELINE, "extraction-worker-0", "matching-worker-0", "mapping", "matching"]
    with service(folder) as process, Client(folder) as client:
        client.feed(*files[:3])
        for file, victim in zip(files[3:], victims, strict=True):
            until(lambda: client.status().backlog["mapping"] <= 1)
            client.feed(file)
            until(lambda name=victim: children(process).get(name)).kill()
        status = client.wait(PATIENCE_S)
        assert (status.images, status.registered, status.pairs_tried) == (12, 12, 66)
        assert accuracy(poses_of(client.models()[0]), photos.truth).auc_3 > 90
    assert (tmp_path / "a.map.log").read_text().count("restarting it") == len(victims)


def test_a_map_in_use_is_refused(tmp_path, photos):
    with service(tmp_path / "a.map"):
        assert "in use" in covimap("run", photos.path, "--map", tmp_path / "a.map", status=1).stderr


def test_a_node_that_cannot_run_ends_the_command_with_its_cause(tmp_path, photos):
    (tmp_path / "launch.toml").write_text('[retrieval]\ndescriptor = "netvlad"\nweights = "absent.mat"')
    done = covimap("run", photos.path, "--map", tmp_path / "a.map", "--launch", tmp_path / "launch.toml", status=1)
    assert "absent.mat: cannot read the NetVLAD weights" in done.stderr
