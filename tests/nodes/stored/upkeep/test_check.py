import os
import random
import shutil

import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol import tables as t
from covimap.protocol.store import Table, open_writer, reading
from tests.fixtures import stored_map
from tests.support import covimap, covimap_json, lean_launch


def first(table, txn, wanted=lambda row: True):
    return next((key, row) for key, row in table.items(txn) if wanted(row))


def drop(table):
    return lambda txn: table.delete(txn, *first(table, txn)[0])


def change(table, **fields):
    """Each field's function is applied to it, in the table's first row."""

    def plant(txn):
        key, row = first(table, txn)
        table.put(txn, *key, value=replace(row, **{name: new(getattr(row, name)) for name, new in fields.items()}))

    return plant


def one_more(counts):
    return {key: number + 1 for key, number in counts.items()}


DAMAGE = [
    ("ingest", drop(t.PHOTOS), "accepted"),
    ("ingest", drop(t.FRAMES), "stored frames"),
    ("ingest", drop(t.BY_CONTENT), "by_content"),
    ("ingest", drop(t.REJECTIONS), "rejected"),
    ("ingest", change(t.PROGRESS, counters=lambda counters: counters | {"ids": 1}), "a second time"),
    ("ingest", change(t.PROGRESS, heads=one_more), "extraction is at record"),
    ("ingest", lambda txn: Table("photos", str).put(txn, 0, value="words"), "cannot be read"),
    ("ingest", lambda txn: txn.put(b"photos\0odd", b""), "cannot be read"),
    ("ingest", lambda txn: txn.put(b"stray", b""), "no table"),
    ("extraction", drop(t.DESCRIPTORS), "descriptors lacks"),
    ("extraction", change(t.KEYPOINTS, xy=lambda xy: xy * np.nan), "malformed"),
    ("extraction", change(t.PROGRESS, counters=one_more), "has passed on"),
    ("retrieval", drop(t.CODEBOOK), "codebook"),
    ("retrieval", lambda txn: t.VECTORS.put(txn, 999, value=first(t.VECTORS, txn)[1]), "holds image 999"),
    ("matching", drop(t.VIEWS), "views lacks"),
    ("matching", change(t.PAIRS, matches=lambda matches: matches + 9000), "do not exist"),
    ("mapping", drop(t.PLACEMENTS), "placements lacks"),
    ("mapping", drop(t.OBSERVATIONS), "without observations"),
    ("mapping", drop(t.CALIBRATIONS), "no camera"),
    ("mapping", drop(t.ANCHORED), "anchored"),
    ("mapping", drop(t.FRAME_POSES), "miscounts"),
    ("mapping", drop(t.MAPPER), "not listed"),
    ("mapping", change(t.PLACEMENTS, cam_from_world=lambda pose: [2 * x for x in pose]), "no rigid motion"),
    ("mapping", change(t.PLACEMENTS, cam_from_world=lambda pose: [*pose[:3], 99.0, *pose[4:]]), "do not lie"),
    ("mapping", change(t.PLACEMENTS, model=lambda model: model + 50), "another model"),
    ("mapping", change(t.PLACEMENTS, keyframe=lambda keyframe: not keyframe), "lists"),
    ("mapping", change(t.OBSERVATIONS, points=lambda points: points + 10**6), "does not exist"),
    ("mapping", change(t.OBSERVATIONS, points=np.zeros_like), "twice"),
    ("mapping", change(t.OBSERVATIONS, features=lambda features: features + 9000), "does not have"),
    ("mapping", change(t.POINTS, xyz=lambda xyz: xyz * np.nan), "finite"),
    ("mapping", change(t.POINTS, xyz=lambda xyz: xyz[:, :2]), "never writes"),
]


@pytest.mark.parametrize(("node", "plant", "words"), DAMAGE, ids=[words for _, _, words in DAMAGE])
def test_damage_to_a_row_is_found(stored, node, plant, words):
    store = open_writer(stored.store(node))
    with store.write() as txn:
        plant(txn)
    store.close()
    assert any(words in problem for problem in check_map(stored)), check_map(stored)


@pytest.mark.parametrize("of_a_frame", [False, True])
def test_a_lost_or_damaged_original_is_named(stored, of_a_frame):
    with reading(stored.store("ingest")) as txn:
        _, photo = first(t.PHOTOS, txn, lambda photo: bool(photo.frame) == of_a_frame)
    path = stored.original(photo.digest)
    os.truncate(path, path.stat().st_size - 1)
    assert check_map(stored) == [f"{path}: the stored {photo.name} is damaged"]
    path.unlink()
    assert check_map(stored) == [f"{path}: cannot read the stored {photo.name}: No such file or directory"]


def test_the_command_survives_any_damage_to_the_files_of_the_store(stored):
    files = [stored.store(node) / "data.mdb" for node in t.PIPELINE]
    os.truncate(files[0], 0)
    os.truncate(files[1], files[1].stat().st_size // 2)
    files[2].unlink()
    files[3].write_bytes(random.Random(0).randbytes(files[3].stat().st_size))
    files[4].write_bytes(files[4].read_bytes()[:8192] + random.Random(0).randbytes(files[4].stat().st_size - 8192))
    report = covimap_json("check", "--map", stored.path, status=1)
    assert not report["sound"]
    assert [str(file.parent) in problem for file, problem in zip(files, report["problems"], strict=True)] == [True] * 5


def test_a_service_does_not_make_a_lost_store_anew(stored, photos):
    (stored.store("ingest") / "data.mdb").unlink()
    assert "cannot open this part" in covimap("run", photos.path, "--map", stored.path, status=1).stderr
    assert len(list(stored.originals.glob("*/*"))) > stored_map.PHOTOS


def test_the_kept_map_is_sound_and_can_be_moved_and_appended_to(stored, photos, tmp_path):
    before = covimap_json("status", "--map", stored.path)
    assert before["images"] == before["registered"] == stored_map.PHOTOS + stored_map.FRAMES
    moved = shutil.move(stored.path, tmp_path / "elsewhere.map")
    assert "is sound" in covimap("check", "--map", moved).stdout
    files = sorted(photos.path.iterdir())[stored_map.PHOTOS :][:2]
    after = covimap_json("run", *files, "--map", moved, "--launch", lean_launch(tmp_path))
    assert (after["registered"], after["models"], after["rejected"]) == (before["registered"] + 2, 1, 1)
    assert covimap_json("check", "--map", moved) == {"sound": True, "problems": []}
