import time

from covimap.launch.cluster.messages import SILENCE_S
from covimap.protocol.client import Client
from covimap.tools.evaluation import accuracy
from tests.cluster.hosts import ip
from tests.support import PATIENCE_S, poses_of, until


def test_a_map_is_made_across_a_partition_that_heals(hosts, key, photos, tmp_path):
    near, far = hosts.namespace(), hosts.namespace()
    ip("-n", near, "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", far)
    for namespace, address in ((near, "192.0.2.1/24"), (far, "192.0.2.2/24")):
        ip("-n", namespace, "address", "add", address, "dev", "wire")
        ip("-n", namespace, "link", "set", "wire", "up")
    service = hosts.service('listen = "tcp://0.0.0.0:7420"\n[extraction]\nlease_s = 86400', namespace=near)
    workers = [hosts.worker(pool, "tcp://192.0.2.1:7420", key, namespace=far) for pool in ("extraction", "matching")]
    files = sorted(photos.path.iterdir())
    with Client(tmp_path / "a.map") as client:
        client.feed(*files[:3])
        until(lambda: client.status().pairs_tried == 3)

        ip("-n", near, "link", "set", "wire", "down")
        cut_at = time.monotonic()
        client.feed(*files[3:])  # the first goes to the worker that was cut off
        hosts.worker("extraction", "tcp://127.0.0.1:7420", key, namespace=near)
        until(lambda: client.status().backlog["extraction"] == 0)
        assert time.monotonic() - cut_at > SILENCE_S / 2  # the silence freed the job, since its lease lasts a day
        service.says("alpha at 192.0.2.2 fell silent", times=2)
        for worker in workers:
            worker.says("no answer for 5 s")
        assert client.status().pairs_tried == 3

        ip("-n", near, "link", "set", "wire", "up")
        status = client.wait(PATIENCE_S)
        assert (status.images, status.registered, status.pairs_tried) == (12, 12, 66)
        assert accuracy(poses_of(client.models()[0]), photos.truth).auc_3 > 90
    for worker in workers:
        worker.says("joined", times=2)
