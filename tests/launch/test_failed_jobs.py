"""A fault of the machine is reported as one, and leaves no mark on the map once it is mended."""

import pytest

from covimap.nodes.stored.status.summary import read_status
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol import tables
from covimap.protocol.store import open_writer
from tests.support import covimap, covimap_json, inject, lean_launch

pytestmark = pytest.mark.injects_faults

# While the file `broken` exists, one pool's workers fail at the jobs for which the condition holds.
BROKEN_WORKER = """
import itertools, pathlib, sys
if sys.orig_argv[-1].startswith("{pool}-worker") and pathlib.Path(__file__).with_name("broken").exists():
    from covimap.nodes.{pool} import worker
    from covimap.protocol.errors import CovimapError
    def perform(task, real=worker.perform, numbers=itertools.count()):
        number = next(numbers)
        if {condition}:
            raise {error}
        return real(task)
    worker.perform = perform
"""
NO_MEMORY = "CovimapError('there is not enough memory')"


@pytest.fixture
def break_workers(tmp_path, monkeypatch):
    """Returns what mends them."""

    def apply(pool, condition="True", error=NO_MEMORY):
        inject(monkeypatch, tmp_path, BROKEN_WORKER.format(pool=pool, condition=condition, error=error))
        (tmp_path / "broken").touch()
        return (tmp_path / "broken").unlink

    return apply


@pytest.fixture
def run(tmp_path):
    """Returns the run's messages and the map's status. The map must be sound."""

    def apply(*inputs, status=0):
        where = "--map", tmp_path / "a.map"
        words = covimap("run", *inputs, *where, "--launch", lean_launch(tmp_path), status=status).stderr
        covimap("check", *where)
        counts = covimap_json("status", "--images", *where)
        assert not any(counts["backlog"].values())
        return words, counts

    return apply


@pytest.mark.parametrize(("pool", "verb"), [("extraction", "described"), ("matching", "matched")])
def test_photos_register_once_the_workers_are_mended(tmp_path, photos, break_workers, run, pool, verb):
    files, mend = sorted(photos.path.iterdir())[:7], break_workers(pool)
    words, status = run(*files, status=1)
    assert "workers failed to" in words and "add photos" not in words and "add more" not in words
    assert {image["reason"] for image in status["image_list"]} == {f"could not be {verb}: there is not enough memory"}
    jobs = {"extraction": (7, 6), "matching": (21, 15)}[pool]
    assert status["failures"] == [{"node": pool, "cause": "there is not enough memory", "jobs": jobs[0]}]
    assert status["pairs_tried"] == 0

    covimap("remove", files.pop().name, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path))
    assert [failure["jobs"] for failure in covimap_json("status", "--map", tmp_path / "a.map")["failures"]] == [jobs[1]]

    mend()
    words, status = run(files[0])
    assert (status["images"], status["registered"], status["pairs_tried"], status["failures"]) == (6, 6, 15, [])
    assert "failed" not in words


def test_a_job_that_a_removal_has_overtaken_is_no_failure(stored):
    store = open_writer(stored.store("matching"))
    with store.write() as txn:
        tables.FAILED_JOBS.put(txn, 2, 1, value=tables.FailedJob(0, tables.OF_A_REMOVED_IMAGE))
        tables.FAILED_JOBS.put(txn, 3, 1, value=tables.FailedJob(0, "crashed a worker"))
    assert [failure.cause for failure in read_status(stored).failures] == ["crashed a worker"]
    store.close()


@pytest.mark.parametrize("condition", ["True", "number % 3 == 1"])
def test_frames_are_described_once_the_workers_are_mended(video, break_workers, run, condition):
    mend = break_workers("extraction", condition)
    words, before = run(video.path, status=int(condition == "True"))
    assert "workers failed to describe" in words and "footage" not in words
    assert all("not enough memory" in image["reason"] for image in before["image_list"] if image["reason"])
    mend()
    _, after = run(video.path)
    assert (after["registered"], after["streams"][0]["posed"], after["failures"]) == (60, 60, [])
    assert sum(image["id"] is not None for image in after["image_list"]) >= before["failures"][0]["jobs"]


def test_the_error_that_crashed_a_worker_is_the_reported_cause(tmp_path, photos, break_workers):
    break_workers("matching", error="RuntimeError('no kernel image\\nCompile with DSA')")
    files, where = sorted(photos.path.iterdir())[:2], ("--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path))
    for times in (" 3 times", ""):
        words = covimap("run", *files, *where, status=1, crashes=True).stderr
        assert f"workers failed to match 1 pair: crashed a worker (RuntimeError: no kernel image){times};" in words
        assert words.count("crashed; restarting it") <= (3 if times else 1)


@pytest.mark.parametrize(
    ("node", "key", "words"),
    [
        ("extraction", (0,), "has features, and is listed as failed"),
        ("extraction", (999,), "holds image 999, which ingest does not"),
        ("matching", (1, 0), "has matches, and is listed as failed"),
        ("matching", (999, 0), "the failed pair 999, 0 joins images that matching does not know"),
    ],
)
def test_check_finds_a_failed_job_that_cannot_be(stored, node, key, words):
    store = open_writer(stored.store(node))
    with store.write() as txn:
        tables.FAILED_JOBS.put(txn, *key, value=tables.FailedJob(0, "crashed a worker"))
    store.close()
    assert any(words in problem for problem in check_map(stored))
