"""Whatever names ingest lets into a map, each image and each mask of an export has a file of its own."""

import json
import random
import unicodedata
from dataclasses import replace
from pathlib import PurePosixPath
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from PIL import Image

from covimap.nodes.ingest.catalogue import Catalogue
from covimap.nodes.sfm.decoding.masks import packed
from covimap.nodes.stored.exports.colmap import text_name
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.exports.publishing import publishing
from covimap.nodes.stored.exports.switching import files_below
from covimap.protocol import tables
from covimap.protocol.cameras import Camera
from covimap.protocol.folder import MapLock
from covimap.protocol.names import safe_name, text_digest
from covimap.protocol.snapshot import ModelSnapshot, PosedImage
from covimap.protocol.store import open_writer
from covimap.tools.bench.variants import encoded

SIDE = 32
STEMS = ["a", "A", "a b", "a%20b", "a_b", "a~2", "\xe9", "e\u0301", "photos", "x" * 250, "y " * 120]
ENDS = ["", ".jpg", ".JPG", ".png", ".heic", ".jpeg", "~2.jpg", ".", " "]


def awkward_names(chance, count):
    """Each is new, or made from what an export may call the files of an earlier one."""
    names = []
    for _ in range(count):
        other = chance.choice(names) if names and chance.random() < 0.7 else chance.choice(STEMS)
        twist = chance.choice([str, str, text_name, str.swapcase, lambda name: name.rpartition(".")[0] or name])
        name = chance.choice([twist(other), unicodedata.normalize("NFD", other), other.replace("/", "_")])
        name += chance.choice(ENDS) + chance.choice(["", "", f"/{chance.choice(STEMS)}{chance.choice(ENDS)}"])
        names.append(safe_name(name))
    return names


def stored_model(path, names, monkeypatch):
    """A map in which photo n is all of grey 8 n, has n + 1 masked pixels, and stands n units along x."""
    lock, images = MapLock(path), []
    store = open_writer(lock.folder.store("ingest"))
    with store.write() as txn:
        catalogue = Catalogue(SimpleNamespace(txn=txn))
        for n, wanted in enumerate(names):
            catalogue.enter(name := catalogue.unused(wanted), digest := text_digest(str(n)), n)
            tables.PHOTOS.put(txn, n, value=tables.Photo(name, digest, SIDE, SIDE))
            tables.MASKS.put(txn, n, value=packed(np.arange(SIDE**2).reshape(SIDE, SIDE) > n))
            lock.folder.original(digest).parent.mkdir(parents=True, exist_ok=True)
            lock.folder.original(digest).write_bytes(
                encoded(Image.new("L", (SIDE, SIDE), 8 * n), ("PNG", "JPEG")[n % 2])
            )
            camera, pose = Camera("SIMPLE_PINHOLE", (SIDE, SIDE / 2, SIDE / 2)), np.eye(3, 4)
            pose[0, 3] = -n
            images.append(PosedImage(n, name, SIDE, SIDE, camera, pose, True, np.zeros(1, int), np.ones((1, 2))))
    store.close()
    lock.release()
    model = ModelSnapshot(images, np.array([[0, 0, 9.0]]), np.zeros((1, 3), np.uint8))
    monkeypatch.setattr("covimap.nodes.stored.exports.export.snapshots_of", lambda stored: [model])
    return lock.folder, model


def assert_apart_on_any_file_system(out):
    def folded(path):
        return PurePosixPath(*(unicodedata.normalize("NFC", part).lower().rstrip(". ") for part in path.split("/")))

    files = list(map(folded, files_below(out)))
    assert len(set(files)) == len(files) and not {parent for file in files for parent in file.parents} & set(files)


def exported_names(out, kind):
    """By the number of the photo, which its pose tells."""
    if kind is Format.NERFSTUDIO:
        frames = json.loads((out / "transforms.json").read_text())["frames"]
        return {round(f["transform_matrix"][0][3]): f["file_path"].removeprefix("images/") for f in frames}
    images = pycolmap.Reconstruction(out / "sparse" / "0").images.values()
    return {round(image.projection_center()[0]): image.name for image in images}


@pytest.mark.parametrize("seed", range(6))
def test_no_names_collide_in_any_export(tmp_path, monkeypatch, seed):
    names = awkward_names(random.Random(seed), 30)
    folder, model = stored_model(tmp_path / "a.map", names, monkeypatch)
    for kind in (Format.COLMAP, Format.COLMAP_TEXT, Format.SPLAT, Format.NERFSTUDIO):
        export(folder, out := tmp_path / kind, ExportOptions(kind))
        assert_apart_on_any_file_system(out)
        found = exported_names(out, kind)
        masks = files_below(out / "masks")
        assert len(found) == len(names)
        for n, name in found.items():
            assert np.asarray(Image.open(out / "images" / name)).mean() == pytest.approx(8 * n, abs=2), name
            mask = next(path for path in (f"{name}.png", str(PurePosixPath(name).with_suffix(".png"))) if path in masks)
            assert np.count_nonzero(np.asarray(Image.open(out / "masks" / mask)) == 0) == n + 1, name

    export(folder, out := tmp_path / "bare", ExportOptions(Format.COLMAP_TEXT, images=False))
    assert len(set(exported_names(out, Format.COLMAP_TEXT).values())) == len(names)
    model.images[:] = [replace(image, stream=image.name) for image in model.images]
    export(folder, out := tmp_path / "paths", ExportOptions(Format.TUM))
    assert_apart_on_any_file_system(out)
    assert sum(name.endswith(".tum.txt") for name in files_below(out)) == len(names)


def test_only_the_photo_whose_mask_would_lie_on_a_folder_is_renamed(tmp_path, monkeypatch):
    folder, _ = stored_model(tmp_path / "a.map", ["0000.jpg", "0000.jpg.png/z.jpg", "0001.jpg"], monkeypatch)
    export(folder, out := tmp_path / "out", ExportOptions(), (said := []).append)
    assert exported_names(out, Format.COLMAP) == {0: "0000~2.jpg", 1: "0000.jpg.png/z.jpg", 2: "0001.jpg"}
    assert said == ["1 of 3 names gained a number, to keep their files apart: 0000.jpg is 0000~2.jpg"]


def test_a_name_may_be_a_file_in_one_export_and_a_folder_in_the_next(tmp_path):
    for name in ("images/a.jpg", "images/a.jpg/b/c.jpg", "images/a.jpg"):
        with publishing(out := tmp_path / "out", "colmap") as staging:
            (staging / name).parent.mkdir(parents=True)
            (staging / name).write_text(name)
        assert files_below(out) == {name, ".covimap-export"} and (out / name).read_text() == name
