"""Masks by every way into a map, and out of it again."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from PIL import Image

from covimap.nodes.sfm.decoding.masks import packed, unpacked
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.upkeep.backup import back_up
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol import tables
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.tools.bench.variants import oriented
from covimap.tools.evaluation import accuracy
from tests.release.surface import assert_kept, json_lines
from tests.service.helpers import noise, served
from tests.support import covimap, lean_launch, poses_of, read_frames, until, write_video

KEPT = np.ones((360, 480), bool)
KEPT[200:, :160] = False


def is_kept(xy):
    return KEPT[xy[:, 1].astype(int), xy[:, 0].astype(int)].all()


def stored_masks(folder):
    with reading(folder.store("ingest")) as txn:
        return {tables.PHOTOS.get(txn, image).name: mask for image, mask in tables.MASKS.by_id(txn).items()}


@pytest.fixture(scope="module")
def ran(photos, tmp_path_factory):
    """Four photos are masked, each in another way. The fifth is not, and the mask of the sixth has another shape."""
    root = tmp_path_factory.mktemp("masked")
    (masks := root / "set" / "masks").mkdir(parents=True)
    pictures = [Image.open(file) for file in sorted(photos.path.iterdir())[:6]]
    names = ["a 0.jpg", "1.jpg", "2.jpg", "3.png", "4.jpg", "5.jpg"]
    pictures[3].putalpha(Image.fromarray(KEPT))
    for name, picture in zip(names, pictures, strict=True):
        picture.save(root / "set" / name, quality=95)
    (root / "set" / "2.jpg").write_bytes(oriented(pictures[2], 6))
    given = {"a 0.jpg.png": KEPT, "1.png": KEPT[::4, ::4], "2.jpg.png": np.rot90(KEPT), "5.jpg.png": KEPT[:, :360]}
    for name, kept in given.items():
        (masks / name).write_bytes(packed(kept))
    options = "--masks", masks, "--map", root / "a.map", "--export", root / "out", "--launch", lean_launch(root)
    said = covimap("run", root / "set", *options).stderr
    truth = dict(zip(names[:5], photos.truth.values(), strict=False))
    return SimpleNamespace(root=root, folder=MapFolder(root / "a.map"), said=said, truth=truth, masked=names[:4])


def test_run_sees_nothing_under_a_mask(ran):
    (model,) = read_models(ran.folder)
    result = accuracy(poses_of(model), ran.truth)
    assert result.posed == len(model.images) == 5 and result.auc_3 > 70
    assert all(is_kept(image.xy) == (image.name in ran.masked) for image in model.images)
    assert "5.jpg.png has 360 x 360 pixels, which is not the shape of 5.jpg" in ran.said
    assert "2 of 6 files have no mask" in ran.said


def test_colmap_reads_the_masks_of_an_export(ran, tmp_path):
    reader, options = pycolmap.ImageReaderOptions(), pycolmap.FeatureExtractionOptions()
    reader.mask_path, options.num_threads, options.sift.first_octave = ran.root / "out" / "masks", 1, 0
    pycolmap.extract_features(
        tmp_path / "a.db", ran.root / "out" / "images", reader_options=reader, extraction_options=options
    )
    with pycolmap.Database.open(tmp_path / "a.db") as database:
        found = {image.name: database.read_keypoints(image.image_id) for image in database.read_all_images()}
    assert {name: is_kept(xy) for name, xy in found.items()} == {name: name in ran.masked for name in ran.truth}


def test_each_format_names_its_masks_as_its_reader_does(ran, tmp_path):
    def written(kind, **options):
        export(ran.folder, tmp_path, ExportOptions(kind, **options))
        names = sorted(path.name for path in tmp_path.glob("masks/*"))
        surface.extend(f"{kind} masks/{name}" for name in names)
        return names

    surface = [f"colmap masks/{path.name}" for path in ran.root.glob("out/masks/*")]
    assert written(Format.COLMAP_TEXT) == ["1.jpg.png", "2.jpg.png", "3.png.png", "4.jpg.png", "a%200.jpg.png"]
    assert written(Format.SPLAT) == written(Format.NERFSTUDIO) == ["1.png", "2.png", "3.png", "4.png", "a_0.png"]
    scene = json.loads((tmp_path / "transforms.json").read_text())
    assert_kept("masked export", [*surface, *json_lines(scene, "nerfstudio transforms.json ")])
    for frame in scene["frames"]:
        mask = np.asarray(Image.open(tmp_path / frame["mask_path"]))
        assert mask.shape == (frame["h"], frame["w"]) and mask[-1, -1] == 255
        assert mask[-1, 0] == 255 * (frame["file_path"] == "images/4.jpg")
    assert written(Format.COLMAP, images=False) == []


def test_an_export_leaves_the_users_own_masks_alone(ran, tmp_path):
    masks, said = shutil.copytree(ran.root / "set" / "masks", tmp_path / "masks"), []
    before = {path: path.read_bytes() for path in masks.iterdir()}
    export(ran.folder, tmp_path, ExportOptions(), said.append)
    assert {path: path.read_bytes() for path in masks.iterdir()} == before and "files of your own" in said[0]


def test_a_backup_holds_the_masks(ran, tmp_path):
    back_up(ran.folder, tmp_path / "copy.map")
    copy = MapFolder(tmp_path / "copy.map")
    assert sorted(stored_masks(copy)) == sorted(ran.masked) and stored_masks(copy) == stored_masks(ran.folder)
    assert not check_map(copy)


def test_a_service_takes_masks_from_every_source(ran, video, tmp_path):
    path, mask = shutil.copytree(ran.folder.path, tmp_path / "a.map"), packed(KEPT)
    (tmp_path / "mount.png").write_bytes(mask)
    for number, name in enumerate(["fed.jpg", "sent.jpg", "client.jpg"]):
        (tmp_path / name).write_bytes(noise(number))
    frames = read_frames(video.path)
    write_video(tmp_path / "listed.mp4", frames[:6])
    write_video(tmp_path / "posted.mp4", frames[6:12])
    rest = '[viewer]\nenabled = false\n[[sources]]\npath = "listed.mp4"\nmask = "mount.png"\n'
    with served(path, "", "--port", 0, rest=rest) as site, Client(path) as client:
        covimap("feed", tmp_path / "fed.jpg", "--mask", tmp_path / "mount.png", "--map", path)
        covimap("feed", tmp_path / "sent.jpg", "--mask", tmp_path / "mount.png", "--to", site.url)
        client.feed(tmp_path / "client.jpg", ran.root / "set" / "4.jpg", mask=tmp_path / "mount.png")
        client.feed_bytes(noise(3), "bytes.jpg", mask=KEPT)
        client.feed_array(np.dstack([frames[30], KEPT * np.uint8(255)]), "array.png")
        files = [("files", ("posted.jpg", noise(4))), ("files", ("posted.mp4", (tmp_path / "posted.mp4").read_bytes()))]
        masks = [("masks", (name, mask)) for name in ("posted.jpg.png", "posted.mp4.png", "stray.png")]
        assert "stray.png is named after no file" in site.http.post("/v1/images", files=files + masks).json()["detail"]
        site.http.post("/v1/images", files=files + masks[:2]).raise_for_status()
        until(lambda: sum(stream.ended for stream in client.status().streams) == 2)
        site.wait()
    stored = stored_masks(site.folder)
    photos = {"fed.jpg", "sent.jpg", "client.jpg", "4.jpg", "bytes.jpg", "array.png", "posted.jpg"}
    assert stored.keys() >= photos | {"listed.mp4/000000.jpg", "posted.mp4/000000.jpg"}
    assert all((unpacked(row, (480, 360)) == KEPT).all() for row in stored.values())
    with reading(site.folder.store("ingest")) as txn:
        assert [len(frame.xy) > 100 and is_kept(frame.xy) for _, frame in tables.FRAMES.items(txn)] == [True] * 12
    images = read_models(site.folder)[0].images
    assert {image.name for image in images} >= ran.truth.keys() and all(is_kept(image.xy) for image in images)
    assert not check_map(site.folder)
