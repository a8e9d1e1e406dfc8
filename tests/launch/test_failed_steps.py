"""A step that fails in a real service is listed with its cause, stops nothing, and is tried again at the next start."""

import json

import psutil
import pytest

from covimap.protocol.client import Client
from tests.support import children, covimap, inject, lean_launch, service, until

pytestmark = pytest.mark.injects_faults

# While the file `broken` exists, a function does this whenever its arguments meet the condition.
BROKEN = """
import importlib, os, pathlib, sys
if sys.orig_argv[-1] == "{process}" and pathlib.Path(__file__).with_name("broken").exists():
    owner = importlib.import_module("covimap.nodes.{module}")
    *path, name = "{name}".split(".")
    owner = getattr(owner, path[0]) if path else owner
    def broken(*given, real=getattr(owner, name), **options):
        if {condition}:
            {fault}
        return real(*given, **options)
    setattr(owner, name, broken)
"""
FEW_FEATURES = "[extraction]\nmax_features = 100\n"  # which leaves photos to re-matching


@pytest.fixture
def break_step(tmp_path, monkeypatch):
    """Returns what mends it."""

    def apply(process, module, name, condition="True", fault="raise IndexError('injected')"):
        inject(monkeypatch, tmp_path, BROKEN.format(**locals()))
        (tmp_path / "broken").touch()
        return (tmp_path / "broken").unlink

    return apply


@pytest.fixture
def run(tmp_path, photos):
    """Returns the run's messages and the map's status. The map must be sound."""

    def apply(launch=None, status=0):
        where, files = ("--map", tmp_path / "a.map"), sorted(photos.path.iterdir())[::2]
        done = covimap("run", *files, *where, "--launch", launch or lean_launch(tmp_path), status=status, crashes=True)
        assert "Traceback" not in done.stderr and "restarting" not in done.stderr
        covimap("check", *where)
        return done.stderr, json.loads(covimap("status", "--images", "--json", *where).stdout)

    return apply


def listed(status):
    return {
        (failure["node"], failure["step"], failure["cause"].partition(" (at ")[0]) for failure in status["failures"]
    }


def test_a_review_that_fails(break_step, run):
    mend = break_step("mapping", "sfm.mapping.repair.reestimation", "choose")
    words, status = run()
    assert status["registered"] == 6 and listed(status) == {("mapping", "review", "IndexError: injected")}
    assert "the review step failed 1 time, and changed nothing: IndexError: injected" in words
    assert listed(run()[1]) == listed(status), "the next start tries again, and fails again"
    mend()
    assert not run()[1]["failures"]


def test_an_image_that_cannot_be_registered(break_step, run):
    mend = break_step("mapping", "sfm.scene.reconstruction", "Reconstruction.register", "given[1] == 5")
    _, status = run()
    assert status["registered"] == 5 and listed(status) == {("mapping", "registration", "IndexError: injected")}
    assert status["image_list"][5]["reason"].startswith("was set aside, since registering it failed: IndexError")
    assert [finding["code"] for finding in status["quality"][0]["findings"]] == ["images_left_out"]
    mend()
    _, status = run()
    assert (status["registered"], status["failures"]) == (6, [])


@pytest.mark.parametrize(("module", "name"), [("sfm.diagnostics.verdict", "_causes"), ("stored.submaps", "_gather")])
def test_a_verdict_that_fails_is_not_good(break_step, run, module, name):
    mend = break_step("mapping", module, name)
    _, status = run()
    assert listed(status) == {("quality", "verdict", "IndexError: injected")}
    assert (
        status["quality"][0]["verdict"] == "doubtful" and "injected" in status["quality"][0]["findings"][0]["message"]
    )
    mend()
    _, status = run()
    assert (status["quality"][0]["verdict"], status["failures"]) == ("good", [])


@pytest.mark.parametrize(
    ("module", "name", "fault", "cause"),
    [
        ("rematching.features", "link", "raise IndexError('injected')", "IndexError: injected"),
        ("sfm.matching.rematching.planning", "Planner.seek", "raise IndexError('injected')", "IndexError: injected"),
        ("rematching.features", "link", "os._exit(1)", "it crashed"),
    ],
)
def test_rematching_that_fails(break_step, run, tmp_path, module, name, fault, cause):
    (launch := tmp_path / "few.toml").write_text(FEW_FEATURES)
    mend = break_step("rematching", module, name, fault=fault)
    assert listed(run(launch, status=1)[1]) == {("second_try", "second try", cause)}
    mend()
    _, status = run(launch)
    assert (status["registered"], status["failures"]) == (6, [])


def test_a_fit_to_ground_control_that_fails(break_step, run, tmp_path):
    run()
    mend = break_step("mapping", "sfm.mapping.ground_control.survey", "Survey.judge")
    (file := tmp_path / "gcp_list.txt").write_text("EPSG:32632\n500100 5100200 300 240 180 view-000.jpg a\n")
    words = "control", file, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path)
    assert "ground control failed: IndexError: injected" in covimap(*words, status=1, crashes=True).stderr
    mend()
    _, status = run()
    assert status["control"]["points"][0]["name"] == "a" and not status["failures"]


def test_a_judge_that_keeps_crashing_rests_until_the_map_changes(break_step, tmp_path, photos):
    mend = break_step("judge", "judge.node", "main", fault="os._exit(1)")
    folder, files = tmp_path / "a.map", sorted(photos.path.iterdir())
    with service(folder, lean_launch(tmp_path)) as process, Client(folder) as client:
        (failure,) = until(lambda: client.status().failures)
        assert (failure.step, failure.cause) == ("verdict", "its process crashed")
        assert "judge" not in children(process)
        mend()
        client.feed(*files[:4])
        until(lambda: [quality for quality in client.status().quality if not quality.stale])
        assert children(process)["judge"].status() != psutil.STATUS_ZOMBIE
