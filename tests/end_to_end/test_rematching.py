"""Unregistered images and smaller models are re-matched at the end of `run`, and when a service rests."""

import socket
import subprocess

import pytest

from covimap.protocol import tables
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.tools.bench.datasets import DataSet
from covimap.tools.evaluation import accuracy
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.rendered import Town
from tests.support import COMMAND, PATIENCE_S, covimap, covimap_json, inject, poses_of, service, until

FEW_FEATURES = "[extraction]\nmax_features = 100\n[gateway]\nenabled = false\n"
# Notes each start of re-matching, and each process that loads torch.
SPY = """
import pathlib, sys
def note(word):
    with pathlib.Path(__file__).with_name("noted").open("a") as file:
        print(word, file=file)
if sys.orig_argv[-1] == "rematching":
    note("started")
sys.addaudithook(lambda event, details: event == "import" and details[0] == "torch" and note("torch"))
"""
# Ends the whole command once re-matching has had so many results stored.
KILLER = """
import itertools, os, signal, sys
if sys.orig_argv[-1] == "rematching":
    from covimap.protocol.requests import Requester
    def ask(self, node, kind, *fields, real=Requester.ask, numbers=itertools.count(1)):
        reply = real(self, node, kind, *fields)
        if kind.__name__ == "AddTry" and fields[3] == "faint" and next(numbers) == 3:
            os.kill(os.getppid(), signal.SIGKILL)
            os._exit(0)
        return reply
    Requester.ask = ask
"""


@pytest.fixture
def six(photos):
    return sorted(photos.path.iterdir())[::2]


@pytest.fixture
def where(tmp_path):
    """The arguments for a map whose images get too few features at first."""
    (tmp_path / "few.toml").write_text(FEW_FEATURES)
    return "--map", tmp_path / "a.map", "--launch", tmp_path / "few.toml"


@pytest.fixture
def noted(tmp_path, monkeypatch):
    inject(monkeypatch, tmp_path, SPY)
    (tmp_path / "noted").touch()
    return lambda: (tmp_path / "noted").read_text().split()


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """With empty caches of weights, and a proxy that refuses every connection."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{closed.getsockname()[1]}")
        for name in ("no_proxy", "NO_PROXY", "COVIMAP_WEIGHTS"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("HF_HOME", str(tmp_path / "hub"))
        monkeypatch.setenv("HF_HUB_OFFLINE", "1")
        yield


@pytest.fixture
def two_towns(photos, tmp_path):
    Town(7, 480, 360).write_photos(tmp_path / "other", orbit(3, 6, 12, degrees=30), "other")
    return *sorted(photos.path.iterdir())[:4], tmp_path / "other"


def tries(path):
    """Each stored try, and how many matching has counted."""
    with reading(MapFolder(path).store("matching")) as txn:
        done = [(i, one.other, one.kind) for (i,), row in tables.REMATCHED_PAIRS.items(txn) for one in row]
        return done, sum(n for name, n in tables.read_progress(txn).counters.items() if name.endswith("_tries"))


def check_whole(path, photos, count):
    (model,) = Client(path).models()
    assert len(model.images) == count and accuracy(poses_of(model), photos.truth).ate < 0.05
    covimap("check", "--map", path)


def test_fainter_features_make_one_model_which_grows_and_shrinks_like_any(tmp_path, photos, six, where, noted):
    (tmp_path / "off.toml").write_text(f"{FEW_FEATURES}[second_try]\nenabled = false")
    covimap("run", *six, "--map", where[1], "--launch", tmp_path / "off.toml", status=1)
    assert covimap_json("run", six[0], *where)["quality"][0]["verdict"] == "good"
    check_whole(where[1], photos, 6)
    assert noted() == ["started"]

    covimap("remove", six[0].name, *where)
    covimap("run", photos.path / "view-005.jpg", *where)
    check_whole(where[1], photos, 6)


def test_rematching_gives_the_same_map_on_any_number_of_cores(tmp_path, six):
    for cores in (1, 3):
        (tmp_path / "a.toml").write_text(f"cores = {cores}\n{FEW_FEATURES}")
        covimap("run", *six, "--map", tmp_path / f"{cores}.map", "--launch", tmp_path / "a.toml")
    first, second = (poses_of(Client(tmp_path / f"{cores}.map").models()[0]) for cores in (1, 3))
    assert len(first) == 6 and all((first[name] == second[name]).all() for name in first)


def test_a_kill_loses_nothing_and_nothing_is_done_twice(tmp_path, monkeypatch, photos, six, where):
    with monkeypatch.context() as patch:
        inject(patch, tmp_path, KILLER)
        killed = subprocess.run([COMMAND, "run", *six, *where], capture_output=True, timeout=PATIENCE_S)
    before, _ = tries(where[1])
    assert killed.returncode == -9 and [kind for *_, kind in before].count("faint") == 3
    until(lambda: MapFolder(where[1]).sockets() is None)
    covimap("check", "--map", where[1])
    covimap("run", six[0], *where)
    check_whole(where[1], photos, 6)
    after, counted = tries(where[1])
    assert set(before) < set(after) and len({(frozenset(one[:2]), one[2]) for one in after}) == counted


def test_a_service_tries_again_when_it_rests(photos, six, where):
    with service(where[1], where[3]), Client(where[1]) as client:
        client.feed(*six)
        until(lambda: [model.images for model in client.status().model_sizes] == [6], 120)
        client.wait()
    check_whole(where[1], photos, 6)


def test_a_whole_map_starts_no_rematching(tmp_path, photos, noted, data, monkeypatch):
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(data / "weights"))
    covimap("run", *sorted(photos.path.iterdir())[:5], "--map", tmp_path / "a.map", "--learned")
    assert noted() == []


def test_another_place_stays_apart_and_costs_once(tmp_path, two_towns, noted, offline, monkeypatch, data):
    where = "--map", tmp_path / "a.map"
    assert "--learned" in covimap("run", *two_towns, *where).stderr
    assert noted() == ["started"]

    monkeypatch.setenv("COVIMAP_WEIGHTS", str(data / "weights"))
    words = covimap("run", *two_towns, *where, "--learned").stderr
    assert "the map's own retrieval proposes the neighbours" in words and "--learned" not in words
    assert "learned" in {kind for *_, kind in tries(where[1])[0]}
    status = covimap_json("run", *two_towns, *where, "--learned")
    assert [model["images"] for model in status["model_sizes"]] == [4, 3]
    assert noted() == ["started", "started", "torch"]


def test_offline_and_without_weights_is_one_line_before_any_work(tmp_path, photos, offline, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for command in (("run", photos.path), ("launch",)):
        (line,) = covimap(*command, "--map", tmp_path / "a.map", "--learned", status=1).stderr.splitlines()
        assert "xfeat.pt" in line and "COVIMAP_WEIGHTS" in line and not (tmp_path / "a.map").exists()


def test_a_walk_round_a_plain_cabinet_is_one_model(tmp_path, data, offline, monkeypatch):
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(data / "weights"))
    cabinet = DataSet(data / "cabinet")
    covimap("run", cabinet.video, "--map", tmp_path / "a.map", "--learned")
    poses = poses_of(Client(tmp_path / "a.map").models()[0])
    assert len(poses) >= 55 and cabinet.score(poses).error_m <= 0.1
    covimap("check", "--map", tmp_path / "a.map")


def test_a_whole_map_can_have_learned_features(tmp_path, photos, data, monkeypatch):
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(data / "weights"))
    (tmp_path / "a.toml").write_text('[extraction]\nextractor = "xfeat"\nmax_features = 1000\nworkers = 1')
    *files, unknown = sorted(photos.path.iterdir())[:5]
    covimap("run", *files, "--map", tmp_path / "a.map", "--launch", tmp_path / "a.toml")
    check_whole(tmp_path / "a.map", photos, 4)
    assert "model 0" in (done := covimap("locate", unknown, "--map", tmp_path / "a.map")).stdout + done.stderr
