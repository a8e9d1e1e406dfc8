"""`covimap merge`."""

import hashlib
import subprocess

import psutil

import covimap as package
from covimap.protocol.folder import MapFolder
from covimap.tools.evaluation import accuracy
from tests.support import COMMAND, covimap, covimap_json, inject, lean_launch, poses_of, until

_NO_EXTRACTION = """
if "extraction" in sys.orig_argv[-1]:
    import covimap.nodes.sfm.features.extraction as module
    extract = module.extract
    module.extract = lambda data, *rest: extract(data, *rest) if len(data) < 1000 else os._exit(1)  # but to warm up
"""


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "lock" not in path.name)
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def test_two_maps_become_one_model_despite_a_kill_and_without_extraction(photos, stored, tmp_path, monkeypatch):
    """The other map has four photos and a video."""
    where = "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path)
    covimap("run", *(photos.path / name for name in list(photos.truth)[3:8]), *where)
    other, before = covimap_json("status", "--map", stored.path), contents(stored.path)

    inject(monkeypatch, tmp_path, _NO_EXTRACTION)
    with subprocess.Popen([COMMAND, "merge", stored.path, *where], stderr=subprocess.DEVNULL) as killed:
        until(lambda: package.open(tmp_path / "a.map").status.images > 5)
        children = psutil.Process(killed.pid).children(recursive=True)
        killed.kill()
    psutil.wait_procs(children, 10)
    until(lambda: not MapFolder(tmp_path / "a.map").sockets())
    status = covimap_json("merge", stored.path, *where)
    assert (status["models"], status["registered"]) == (1, other["registered"] + 4)
    (model,) = package.open(tmp_path / "a.map").models
    assert accuracy(poses_of(model), photos.truth).median_pair_error_deg < 0.5
    assert "0 accepted, 5 duplicate" in covimap("merge", stored.path, *where).stderr
    assert contents(stored.path) == before
    assert "is sound" in covimap("check", *where[:2]).stdout


def test_what_cannot_be_merged_is_named(stored, tmp_path):
    assert "into itself" in covimap("merge", stored.path, "--map", stored.path, status=2).stderr
    assert "absent" in covimap("merge", tmp_path / "absent", "--map", stored.path, status=1).stderr
