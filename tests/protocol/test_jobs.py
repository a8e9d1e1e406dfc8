import time

import msgspec
import pytest

from covimap.protocol.bus import Caller
from covimap.protocol.codec import pack
from covimap.protocol.jobs import Pool
from covimap.protocol.messages import NO_PAIR, ExtractionTask, Failure, Job, Ready
from tests.support import until


@pytest.fixture
def pool():
    made = Pool("tcp://127.0.0.1:*", lambda key: ExtractionTask(key, msgspec.Raw(pack(None))), lease_s=0.5)
    yield made
    made.server.socket.close()


def take_job(pool, name, life, foreseen=()):
    worker = Caller(pool.server.socket.last_endpoint.decode(), Job)
    worker.send(Ready(name, life))
    return worker, until(lambda: (pool.collect(), pool.dispatch(foreseen), worker.receive(0.01))[2], timeout_s=10)


def test_the_job_of_a_silent_worker_goes_to_another(pool):
    pool.submit(b"a", lane=0)
    slow, first = take_job(pool, "slow", 1)
    started = time.monotonic()
    quick, second = take_job(pool, "quick", 1)
    assert time.monotonic() - started > 0.3
    assert second.task.data == first.task.data == b"a"
    slow.send(Ready("slow", 1, first.job, Failure("late")))
    quick.send(Ready("quick", 1, second.job, Failure("in time")))
    until(lambda: (pool.collect(), pool.results)[1], timeout_s=10)
    assert pool.results == {b"a": Failure("in time")}


def test_a_job_that_keeps_crashing_its_worker_is_set_aside(pool):
    pool.submit(b"poison", lane=0)
    pool.submit(b"next", lane=0)
    assert [take_job(pool, "worker", life)[1].task.data for life in range(4)] == [b"poison"] * 3 + [b"next"]
    assert pool.results == {b"poison": Failure("crashed a worker 3 times")}


def test_a_result_that_does_not_fit_its_job_is_not_taken(pool):
    pool.submit(b"a", lane=0)
    worker, job = take_job(pool, "worker", 1)
    for _ in range(3):
        worker.send(Ready("worker", 1, job.job, NO_PAIR))
        job = until(lambda: (pool.collect(), pool.dispatch(), worker.receive(0.01) or pool.results)[2], timeout_s=10)
    assert "Pair does not answer ExtractionTask" in pool.results[b"a"].cause


def test_foreseen_jobs_go_to_the_workers_that_are_left_over_and_each_to_one(pool):
    pool.submit(b"needed", lane=0)
    jobs = [take_job(pool, name, 1, [b"needed", b"a", b"b"])[1].task.data for name in "xyz"]
    assert jobs == [b"needed", b"a", b"b"]


@pytest.mark.parametrize("meanwhile", [True, False])
def test_a_foreseen_job_counts_once_it_is_submitted_and_is_not_done_again(pool, meanwhile):
    worker, job = take_job(pool, "worker", 1, [b"a"])
    if meanwhile:
        pool.submit(b"a", lane=0)
    worker.send(Ready("worker", 1, job.job, Failure("done")))
    after = until(lambda: (pool.collect(), pool.dispatch([b"a", b"b"]), worker.receive(0.01))[2], timeout_s=10)
    assert after.task.data == b"b"
    if not meanwhile:
        assert not pool.results
        pool.submit(b"a", lane=0)
    assert pool.results == {b"a": Failure("done")}


def test_a_foreseen_job_that_crashes_its_worker_ends_the_work_ahead_and_is_no_failure(pool):
    worker, _ = take_job(pool, "worker", 1, [b"poison"])
    worker.send(Ready("worker", 2))
    for _ in range(20):
        pool.collect()
        pool.dispatch([b"poison", b"other"])
        assert worker.receive(0.01) is None
    assert not pool.results
