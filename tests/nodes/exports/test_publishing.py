"""An export is whole or absent, and leaves other files alone."""

import errno
import os
import resource
import shutil
import signal
import sys
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import numpy as np
import pycolmap
import pytest

from covimap.nodes.common.decoding.pictures import save_pixels
from covimap.nodes.exports.colmap import text_name, write_colmap
from covimap.nodes.exports.export import ExportOptions, export
from covimap.nodes.exports.formats import Format
from covimap.nodes.exports.publishing import publishing
from covimap.nodes.exports.trajectories import trajectories
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import find_sources
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import safe_name
from covimap.protocol.snapshot import read_models

OLD = dict.fromkeys(["sparse/0/cameras.bin", "sparse/0/images.bin", "sparse/1/cameras.bin", "images/a/1.jpg"], "old")
NEW = dict.fromkeys(["sparse/0/cameras.bin", "sparse/0/images.bin", "images/a/1.jpg", "images/2.jpg", "a.json"], "new")
MINE = dict.fromkeys(["notes.txt", "sparse/0/project.ini", "images/a/mask.png"], "mine")
CHANGES = ("os.rename", "os.remove", "os.rmdir", "os.mkdir")


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def publish(out, files, named=""):
    with publishing(out, "colmap", named) as staging:
        write(staging, files)


def visible(folder):
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return {name: (folder / name).read_text() for name in names if not name.startswith(".")}


def interrupted(out, step, fault):
    """Publish in a process that meets `fault` before its `step`th change to a folder. Returns its exit code."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    steps, code = count(), 3
    try:
        sys.addaudithook(lambda event, _: fault() if event in CHANGES and next(steps) == step else None)
        publish(out, NEW)
        code = 0 if next(steps) <= step else 2
    except CovimapError:
        code = 1
    finally:
        os._exit(code)


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("fault", [kill, fill_disk])
@pytest.mark.parametrize(("old", "mine"), [({}, {}), (OLD, {}), (OLD, MINE)], ids=["new", "again", "shared"])
def test_a_fault_at_any_step_leaves_a_whole_model_or_none(tmp_path, monkeypatch, fault, old, mine):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # slow, and only a power cut would show its absence
    for step in count():
        out = tmp_path / str(step) / "out"
        if old:
            publish(out, old)
        write(out, mine)
        if (code := interrupted(out, step, fault)) == 0:
            break
        found = visible(out)
        assert code != 3 and mine.items() <= found.items()
        if fault is fill_disk:
            assert found == (old if code == 1 else NEW) | mine
        elif "sparse/0/cameras.bin" in found or not old:
            assert found in (old | mine, NEW | mine)
        publish(out, NEW)
        assert visible(out) == NEW | mine
        assert not list(out.rglob("*partial*"))
        assert not any(visible(left) for left in out.parent.glob(".*"))
    assert step > 5 and visible(out) == NEW | mine


def test_what_a_user_has_added_or_changed_is_kept(tmp_path):
    out = tmp_path / "out"
    publish(out, OLD)
    (out / "images" / "link").symlink_to(tmp_path)
    (out / "sparse" / "dense").mkdir()
    write(out, {"sparse/1/cameras.bin": "adjusted"})
    publish(out, NEW)
    assert (out / "images" / "link").is_symlink() and (out / "sparse" / "dense").is_dir()
    assert (out / "sparse/1/cameras.bin").read_text() == "adjusted"
    write(out, {"sparse/0/images.bin": "adjusted", "more": "mine"})
    before = visible(out)
    for files, obstacle in ((OLD, r"images\.bin"), ({"more/a": "new"}, "more")):
        with pytest.raises(CovimapError, match=f"{obstacle}: not written by covimap, or changed since"):
            publish(out, files)
        assert visible(out) == before


def test_a_named_file_is_replaced_but_not_a_stranger_beside_it(tmp_path):
    write(tmp_path, {"a.ply": "mine"})
    publish(tmp_path, {"a.ply": "old", "a-1.ply": "old"}, named="a.ply")
    publish(tmp_path, {"a.ply": "new"}, named="a.ply")
    assert visible(tmp_path) == {"a.ply": "new"} and len(list(tmp_path.iterdir())) == 1
    write(tmp_path, {"a-1.ply": "mine"})
    with pytest.raises(CovimapError, match=r"a-1\.ply: not written by covimap"):
        publish(tmp_path, {"a.ply": "newer", "a-1.ply": "newer"}, named="a.ply")
    assert visible(tmp_path) == {"a.ply": "new", "a-1.ply": "mine"}


def test_an_export_spares_one_that_is_under_way(tmp_path):
    with publishing(tmp_path / "out", "colmap") as staging:
        write(staging, NEW)
        publish(tmp_path / "out", OLD)
    assert visible(tmp_path / "out") == NEW


@pytest.mark.parametrize("place", [".", "day", "day/out"])
def test_an_export_among_the_photos_hides_itself_and_nothing_else(tmp_path, place):
    write(tmp_path, {"1.jpg": "mine", "day/2.jpg": "mine"})
    for files in (OLD, NEW):
        publish(tmp_path / place, files)
        assert [source.name for source in find_sources([tmp_path])] == ["day/2.jpg", "1.jpg"]


@contextmanager
def room_for(size):
    """Writes past this size of a file are cut short and then fail, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("kind", Format)
def test_an_export_that_is_one_byte_short_fails_and_leaves_the_last(mapped, tmp_path, kind):
    out, options = tmp_path / "out", ExportOptions(kind, images=False)
    export(MapFolder(mapped), out, options)
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    with room_for(max(map(len, before.values())) - 1), pytest.raises(CovimapError, match="cannot write the export"):
        export(MapFolder(mapped), out, options)
    assert {path: path.read_bytes() for path in out.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("name", ["cameras", "rigs", "frames", "images", "points3D"])
def test_each_of_colmaps_files_is_checked(mapped, tmp_path, monkeypatch, name, text):
    method = "write_text" if text else "write_binary"
    complete = getattr(pycolmap.Reconstruction, method)

    def cut_short(model, folder):
        complete(model, folder)
        (path,) = folder.glob(f"{name}.*")
        os.truncate(path, path.stat().st_size - 1)

    monkeypatch.setattr(pycolmap.Reconstruction, method, cut_short)
    with pytest.raises(OSError, match="cut short"):
        write_colmap(read_models(MapFolder(mapped))[0], tmp_path / "0", text=text)


def test_an_image_that_is_one_byte_short_fails(tmp_path):
    rgb = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)
    save_pixels(rgb, tmp_path / "a.jpg")
    with room_for((tmp_path / "a.jpg").stat().st_size - 1), pytest.raises(OSError):
        save_pixels(rgb, tmp_path / "b.jpg")


@pytest.mark.parametrize("text", [False, True])
def test_any_name_loads_and_can_be_a_file(mapped, tmp_path, text):
    given = [
        "a b.jpg",
        "a%20b.jpg",
        "#",
        "写真\u3000é",
        os.fsdecode(b"\xe9\n"),
        "x " * 120 + "1",
        "y " + "x " * 119 + "1",
    ]
    names = [safe_name(name) for name in [*given, "/".join([" a" * 100] * 20), "a/" * 900 + "b", "\\x", "'\"", "\xa0a"]]
    (model,), folder = read_models(MapFolder(mapped)), tmp_path / os.fsdecode(b"caf\xe9")
    model = replace(model, images=[replace(image, name=name) for image, name in zip(model.images, names, strict=True)])
    write_colmap(model, folder, text=text)
    loaded = {image.name for image in pycolmap.Reconstruction(shutil.move(folder, tmp_path / "0")).images.values()}
    assert loaded == set(map(text_name, names) if text else names) and len(loaded) == 12
    write(tmp_path / "images", dict.fromkeys(loaded, ""))


def test_each_stream_gets_a_trajectory_whatever_its_name(mapped):
    (model,) = read_models(MapFolder(mapped))
    streams = [None, "photos", "a/b.mp4", "a_b.mp4", "long/" * 80 + "c.mp4"]
    images = [replace(image, stream=stream) for image, stream in zip(model.images, streams, strict=False)]
    paths = trajectories([replace(model, images=images)])
    assert len(paths) == 5 and max(map(len, paths)) < 240
