import threading
import time

import pytest

from covimap.nodes.sfm.mapping.background import Background


class Job:
    """Works until it is released."""

    def __init__(self, background, images=10, changes=True):
        self.release, self.threads, self._changes = threading.Event(), [], changes
        background.start(self._work, self._finish, images)

    def _work(self):
        assert self.release.wait(60)
        self.threads.append(threading.current_thread())

    def _finish(self):
        self.threads.append(threading.current_thread())
        return self._changes


def repeat_until(step, done):
    deadline = time.monotonic() + 60
    while not done():
        assert time.monotonic() < deadline
        step()


@pytest.mark.parametrize("changes", [True, False])
def test_a_job_works_beside_the_caller_and_is_taken_in_by_it(changes):
    background = Background(repeatable=False)
    job = Job(background, changes=changes)
    assert not background.collect()
    assert background.busy
    job.release.set()
    assert background.collect(wait=True) == changes
    assert [thread is threading.current_thread() for thread in job.threads] == [False, True]
    assert not background.busy and not background.collect(wait=True)


def test_live_input_never_waits_and_takes_a_job_in_once_it_is_done():
    background = Background(repeatable=False)
    job = Job(background, images=10**12)
    job.release.set()
    repeat_until(background.note_arrival, lambda: not background.busy)
    job = Job(background)
    for _ in range(10):
        background.note_arrival()
    assert background.busy and not background.overdue
    job.release.set()


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize(("images", "arrivals"), [(5, 2), (160, 10)])
def test_a_repeatable_run_takes_a_job_in_at_a_set_image_whenever_it_ends(images, arrivals, early):
    background = Background(repeatable=True)
    job = Job(background, images)
    if early:
        job.release.set()
        repeat_until(lambda: time.sleep(0.01), lambda: job.threads)
    for _ in range(arrivals - 1):
        assert not background.overdue
        background.note_arrival()
    assert background.busy
    if early:
        repeat_until(lambda: time.sleep(0.01), lambda: not background.overdue)
    else:
        assert background.overdue
        threading.Timer(0.02, job.release.set).start()
    background.note_arrival()
    assert len(job.threads) == 2
    assert not background.overdue


def test_a_jobs_error_reaches_the_caller_and_nothing_is_taken_in():
    background = Background(repeatable=False)
    background.start(lambda: 1 / 0, pytest.fail, 10)
    with pytest.raises(ZeroDivisionError):
        background.collect(wait=True)
    assert not background.busy
