"""LMDB's mappings where address space is short."""

import resource
import subprocess
import sys

import pytest

from covimap.protocol.errors import CovimapError
from covimap.protocol.store import open_reader, open_writer
from tests.support import COMMAND, PATIENCE_S, covimap, covimap_json, lean_launch


def limited(gigabytes, *arguments):
    return subprocess.run(
        [COMMAND, *arguments],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (gigabytes << 30,) * 2),
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )


def test_maps_are_made_and_read_under_a_limit(stored, photos, tmp_path):
    files = sorted(photos.path.iterdir())[:4]
    done = limited(4, "run", *files, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path))
    assert "4 of 4 images registered" in done.stderr
    assert limited(4, "check", "--map", stored.path).returncode == 0


def test_growth_that_the_limit_forbids_gives_the_cause(stored, monkeypatch):
    monkeypatch.setenv("COVIMAP_GROWTH_GB", "100")
    done = limited(64, "status", "--map", stored.path)
    assert done.returncode == 1
    assert "ulimit -v" in done.stderr and "COVIMAP_GROWTH_GB" in done.stderr


@pytest.mark.parametrize("text", ["8G", "0", "nan", "inf"])
def test_a_wrong_growth_is_named(stored, monkeypatch, text):
    monkeypatch.setenv("COVIMAP_GROWTH_GB", text)
    with pytest.raises(CovimapError, match=f"COVIMAP_GROWTH_GB: '{text}' is not a number"):
        open_reader(stored.store("ingest"))


def test_a_map_that_outgrows_its_room_says_so_and_goes_on_at_the_next_start(tmp_path, photos, monkeypatch):
    arguments = "run", photos.path, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path)
    monkeypatch.setenv("COVIMAP_GROWTH_GB", "0.0009")
    assert "has grown by the 0.000977 GB that were reserved" in covimap(*arguments, status=1).stderr
    covimap("check", "--map", tmp_path / "a.map")
    monkeypatch.delenv("COVIMAP_GROWTH_GB")
    assert covimap_json(*arguments)["registered"] == 12


def test_each_start_has_new_room_and_a_reader_that_is_outgrown_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("COVIMAP_GROWTH_GB", "0.0009")
    open_writer(tmp_path).close()
    reader = open_reader(tmp_path)
    code = """
import os, pathlib, sys
from covimap.protocol.store import open_writer
with open_writer(pathlib.Path(sys.argv[1])).write() as txn:
    txn.put(os.urandom(8), bytes(700_000))
"""
    for _ in range(2):
        subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    with pytest.raises(CovimapError, match=f"{tmp_path}: this part of the map has grown"):
        reader.read()
