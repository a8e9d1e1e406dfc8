"""An export is the old one or the new one, and leaves other files alone."""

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

from covimap.nodes.sfm.decoding.pictures import save_pixels
from covimap.nodes.stored.exports import framing
from covimap.nodes.stored.exports.colmap import text_name, write_colmap
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.exports.placing import ExportPlace
from covimap.nodes.stored.exports.publishing import publishing
from covimap.nodes.stored.exports.trajectories import trajectories
from covimap.nodes.stored.snapshots import read_models
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import find_sources
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import safe_name
from covimap.protocol.world import Georeference

OLD = dict.fromkeys(["sparse/0/cameras.bin", "sparse/0/images.bin", "sparse/1/cameras.bin", "images/a/1.jpg"], "old")
NEW = dict.fromkeys(["sparse/0/cameras.bin", "sparse/0/images.bin", "images/a/1.jpg", "images/2.jpg", "a.json"], "new")
MINE = dict.fromkeys(["notes.txt", "sparse/0/project.ini", "images/a/mask.png"], "mine")
OLD_CLOUDS, NEW_CLOUDS = dict.fromkeys(["a.ply", "a-1.ply", "a-2.ply"], "old"), {"a.ply": "new", "a-1.ply": "new"}
CHANGES = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "os.symlink")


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


def interrupted(out, step, fault, files=NEW, named=""):
    """Publish in a process that meets `fault` before its `step`th change to a folder. Returns its exit code."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    steps, code = count(), 3
    try:
        sys.addaudithook(lambda event, _: fault(event) if event in CHANGES and next(steps) == step else None)
        publish(out, files, named)
        code = 0 if next(steps) <= step else 2
    except CovimapError:
        code = 1
    finally:
        os._exit(code)


def kill(_):
    os.kill(os.getpid(), signal.SIGKILL)


def fill_disk(event):
    if event != "os.rmdir":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def refuse_links(*_, **__):
    raise OSError(errno.EPERM, os.strerror(errno.EPERM))


@pytest.fixture
def no_syncs(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # slow, and only a power cut would show its absence


def assert_plain(out):
    """No link, work folder or empty folder is left."""
    for path in out.rglob("*"):
        assert not path.is_symlink() and (path.is_file() or (path.name[0] != "." and any(path.iterdir()))), path


@pytest.mark.parametrize("fault", [kill, fill_disk])
@pytest.mark.parametrize(
    ("old", "new", "mine", "named"),
    [
        ({}, NEW, {}, ""),
        ({}, NEW, MINE, ""),
        (OLD, NEW, MINE, ""),
        (OLD_CLOUDS, NEW_CLOUDS, MINE, "a.ply"),
        ({"a.ply": "old"}, {"a.ply": "new"}, MINE, "a.ply"),
    ],
    ids=["new", "first", "again", "named", "single"],
)
def test_a_fault_at_any_step_leaves_the_old_export_or_the_new(tmp_path, no_syncs, fault, old, new, mine, named):
    outcomes = []
    for step in count():
        out = tmp_path / str(step) / "out"
        if old:
            publish(out, old, named)
        write(out, mine)
        if (code := interrupted(out, step, fault, new, named)) == 0:
            break
        outcomes.append(found := visible(out))
        assert code != 3 and found in (old | mine, new | mine)
        if fault is fill_disk:
            assert found == (old if code == 1 else new) | mine
        if out.exists():  # it may be moved, and an export of another kind leaves it plain and as it was
            out = out.rename(out.with_name("moved"))
            with publishing(out, "tum") as staging:
                write(staging, {"a.tum.txt": "other"})
            assert visible(out) == found | {"a.tum.txt": "other"}
            assert_plain(out)
        publish(out, new, named)
        assert visible(out) | {"a.tum.txt": "other"} == new | mine | {"a.tum.txt": "other"}
        assert_plain(out)
        assert not any(visible(left) for left in out.parent.glob(".*"))
    assert old | mine in outcomes and new | mine in outcomes and visible(out) == new | mine
    assert_plain(out)


@pytest.mark.parametrize(("fault", "missing"), [(kill, "symlink"), (fill_disk, "link")])
def test_without_links_old_and_new_never_mix(tmp_path, monkeypatch, no_syncs, fault, missing):
    monkeypatch.setattr(os, missing, refuse_links)
    for step in count():
        publish(out := tmp_path / str(step), OLD)
        write(out, MINE)
        if (code := interrupted(out, step, fault)) == 0:
            break
        found = visible(out)
        assert code != 3 and MINE.items() <= found.items() and not {"old", "new"} <= set(found.values())
        if fault is fill_disk:
            assert found == (OLD if code == 1 else NEW) | MINE
        elif "sparse/0/cameras.bin" in found:
            assert found in (OLD | MINE, NEW | MINE)
        publish(out, NEW)
        assert visible(out) == NEW | MINE
        assert_plain(out)
    assert step > 5


def test_a_linked_folder_of_images_and_a_file_that_becomes_a_folder(tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "deep" / "down"
    elsewhere.mkdir(parents=True)
    out.mkdir()
    (out / "images").symlink_to(elsewhere)
    for files in (OLD, NEW, {"images/2.jpg/3.jpg": "newer", "a.json": "newer"}):
        publish(out, files)
        assert {name: (out / name).read_text() for name in files} == files
        assert len(visible(elsewhere)) == sum(name.startswith("images/") for name in files)
        assert_plain(elsewhere)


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
def test_an_export_that_is_one_byte_short_fails_and_leaves_the_last(mapped, tmp_path, monkeypatch, kind):
    place = ExportPlace(Georeference((50.0, 8.0, 0.0), np.eye(3, 4).tolist(), 12), "above the sea")  # GeoJSON needs one
    monkeypatch.setattr(framing, "find_places", lambda *_: {read_models(MapFolder(mapped))[0].id: place})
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
