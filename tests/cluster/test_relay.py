"""The real relay and `covimap worker` on loopback, with a pool in the test's own process."""

import signal
import sys
import time

import msgspec
import psutil
import pytest
import zmq

from covimap.launch.cluster.keys import Key, make_keys, read_service_key, read_worker_key
from covimap.launch.cluster.messages import SILENCE_S, Assignment, Beat, Offer, Welcome
from covimap.protocol import jobs
from covimap.protocol.bus import pool_endpoint
from covimap.protocol.codec import PROTOCOL_VERSION, pack, pack_message, unpack_message
from covimap.protocol.jobs import Pool
from covimap.protocol.messages import ExtractionTask, Failure, Ready, Refused
from tests.cluster.hosts import free_port
from tests.support import covimap, until

DAY_S = 86_400  # a wait of this length never ends within a test
RELAY = """
import sys, pathlib
from covimap.launch import schema
from covimap.launch.cluster import relay
from covimap.protocol import codec
codec.PROTOCOL_VERSION = int(sys.argv[3])
relay.SILENCE_S = float(sys.argv[4])
relay.main(pathlib.Path(sys.argv[1]), schema.read_launch_file(pathlib.Path(sys.argv[2])))
"""


class Bench:
    def __init__(self, hosts, sockets, key):
        self.hosts, self.sockets, self.key = hosts, sockets, key
        self.endpoint = f"tcp://127.0.0.1:{free_port()}"
        self.options = {}

    def open_pool(self, relay_lease_s=DAY_S, silence_s=SILENCE_S):
        def task(data):
            return ExtractionTask(data.encode(), msgspec.Raw(pack(self.options)))

        self.pool = Pool(pool_endpoint(self.sockets, "extraction"), task, lease_s=DAY_S)
        self.hosts.callback(self.pool.server.socket.close)
        return self.start_relay(relay_lease_s, silence_s=silence_s)

    def start_relay(self, lease_s=DAY_S, version=PROTOCOL_VERSION, silence_s=SILENCE_S):
        launch = self.key.parent.with_name("launch.toml")
        launch.write_text(f'extraction.lease_s = {lease_s}\n[cluster]\nlisten = "{self.endpoint}"\nkeys = "keys"')
        relay = self.hosts.start(sys.executable, "-c", RELAY, self.sockets, launch, version, silence_s)
        relay.says("workers can join")
        return relay

    def worker(self, *more, key=None, scripted=True):
        return self.hosts.worker("extraction", self.endpoint, key or self.key, *more, scripted=scripted)

    def client(self, key):
        dealer = zmq.Context.instance().socket(zmq.DEALER)
        self.hosts.callback(dealer.close, 0)
        if key:
            dealer.curve_serverkey, dealer.curve_secretkey = key.service.encode(), key.secret.encode()
            dealer.curve_publickey = key.public.encode()
        dealer.connect(self.endpoint)
        for message in Beat(1, "extraction", 1), Offer(1, 0, 0, Ready("worker", 1)):
            dealer.send(pack_message(message))
        return dealer

    def until(self, condition, timeout_s=60):
        return until(lambda: (self.pool.collect(), self.pool.dispatch(), condition())[2], timeout_s)

    def hold(self, flag):
        """Returns the job's key once a worker is busy with it."""
        self.pool.submit(job := f"hold {flag}", 0)
        self.until(lambda: flag.exists() and flag.read_text())
        return job

    def result(self, job):
        return self.until(lambda: self.pool.results.get(job))


@pytest.fixture
def bench(sockets, hosts, key):
    return Bench(hosts, sockets, key)


def answer(bench, client):
    bench.until(lambda: client.poll(0))
    return unpack_message(client.recv(), Welcome | Assignment | Refused)


def test_only_a_listed_key_gets_anything(bench, key):
    relay = bench.open_pool()
    bench.pool.submit("private", 0)
    strangers = [bench.client(None), bench.client(Key.new(read_service_key(key.parent)))]
    deadline = time.monotonic() + 0.7
    bench.until(lambda: time.monotonic() > deadline)
    listed = bench.client(read_worker_key(make_keys(key.parent, ["added-later"])[0]))
    assert isinstance(answer(bench, listed), Welcome)
    assert b"private" in bytes(answer(bench, listed).job)
    assert not any(stranger.poll(0) for stranger in strangers)

    listed.send(b"junk")
    assert "malformed" in answer(bench, listed).cause
    (key.parent / "allowed" / "added-later.pub").unlink()
    relay.says("added-later at 127.0.0.1 is no longer allowed")
    listed.send(pack_message(Beat(2, "extraction", 1)))
    assert "no longer among the allowed" in answer(bench, listed).cause


def test_a_job_that_travels_slowly_is_not_given_out_again(bench, key, monkeypatch):
    monkeypatch.setattr(jobs, "REPEAT_S", 0.1)
    bench.open_pool()
    bench.pool.submit("large", 0)
    client = bench.client(read_worker_key(key))
    _, assignment = answer(bench, client), answer(bench, client)
    time.sleep(0.3)
    client.send(pack_message(Offer(1, 0, 0, Ready("worker", 1))))
    deadline = time.monotonic() + 0.3
    bench.until(lambda: time.monotonic() > deadline)
    number = msgspec.msgpack.decode(assignment.job)["job"]
    client.send(pack_message(Offer(1, 0, 1, Ready("worker", 1, number, Failure("first try")))))
    assert bench.result("large") == Failure("first try")


def test_a_worker_that_cannot_join_says_why(bench, key, tmp_path):
    early = bench.worker()
    early.says("cannot reach the service: connection refused; trying again")
    unlisted, foreign = make_keys(key.parent, ["unlisted"])[0], make_keys(tmp_path / "other", ["foreign"])[0]
    (key.parent / "allowed" / "unlisted.pub").unlink()
    bench.start_relay(version=PROTOCOL_VERSION + 1)
    for worker, cause in [
        (bench.worker(key=foreign), "the key is for another service"),
        (bench.worker(key=unlisted), "its key is not among the allowed ones"),
        (early, f"protocol version {PROTOCOL_VERSION + 1}; this covimap speaks {PROTOCOL_VERSION}"),
    ]:
        assert worker.wait(60) == 1
        assert cause in worker.said.splitlines()[-1]
    assert "not an address" in covimap("worker", "matching", "--connect", "mapper", "--key", key, status=2).stderr


def busy_workers_and_heir(bench, flags):
    """Returns a worker for each flag, the job that each holds by its process id, and an idle worker's answer."""
    workers, held = [bench.worker() for _ in flags], {}
    for flag in flags:
        job = bench.hold(flag)
        held[int(flag.read_text())] = job
    heir = bench.worker()
    bench.pool.submit("first", 0)
    by_heir = Failure(f"done by {heir.pid}")
    assert bench.result("first") == by_heir
    return workers, held, by_heir


def test_the_job_of_a_worker_that_leaves_is_redone_without_waiting_for_silence(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_ATTEMPTS", 1)  # so that any blame would show
    bench.open_pool(silence_s=DAY_S)
    (leaving,), held, by_heir = busy_workers_and_heir(bench, [tmp_path / "a"])
    leaving.send_signal(signal.SIGINT)
    assert bench.result(held[leaving.pid]) == by_heir
    assert leaving.wait(30) == 0


def test_the_job_of_a_worker_that_dies_is_redone_within_its_lease_and_not_blamed(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_ATTEMPTS", 1)
    relay = bench.open_pool()
    (killed, orphaned), held, by_heir = busy_workers_and_heir(bench, [tmp_path / "a", tmp_path / "b"])
    children = [child for worker in (killed, orphaned) for child in psutil.Process(worker.pid).children()]
    for process in (killed, orphaned, relay):  # the pool must notice even if the relay cannot tell it
        process.kill()
    bench.start_relay()
    assert bench.result(held[killed.pid]) == bench.result(held[orphaned.pid]) == by_heir
    assert not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children)


def test_poison_is_set_aside_and_its_workers_come_back(bench, monkeypatch):
    bench.open_pool(relay_lease_s=0.3)
    worker = bench.worker("--cores", 3)
    bench.pool.submit("crash", 0)
    assert bench.result("crash") == Failure("crashed a worker 3 times")
    with monkeypatch.context() as patch:
        patch.setattr(bench.pool, "_lease_s", 0.3)
        bench.pool.submit("spin", 0)
        assert bench.result("spin") == Failure("took a worker over 0.3 s 3 times")
    bench.pool.submit("sound", 0)
    assert bench.result("sound") == Failure(f"done by {worker.pid}")
    assert worker.said.count("died; restarting it") == 3
    worker.says("hung; restarting it")


def test_a_worker_that_lacks_an_option_resigns_and_spoils_no_image(bench, monkeypatch):
    monkeypatch.setattr(jobs, "_ATTEMPTS", 1)
    bench.options = {"of_a_later_release": 1}
    bench.open_pool()
    bench.pool.submit("photo", 0)
    old = bench.worker(scripted=False)
    bench.until(lambda: old.poll() is not None, timeout_s=300)
    assert old.returncode == 1 and "cannot follow the service's options" in old.said
    heir = bench.worker()
    assert bench.result("photo") == Failure(f"done by {heir.pid}")
