"""A rolling shutter and a camera to be refined, from the flags to the exports."""

import numpy as np
import pycolmap
import pytest
from PIL import Image

from covimap.nodes.sfm.geometry.transforms import stepped
from covimap.nodes.stored.exports.rolling_shutter import shutter_warp
from covimap.nodes.stored.exports.undistortion import Undistortion
from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.folder import MapFolder
from covimap.tools.synthetic.paths import look_at
from tests.support import covimap, covimap_json, lean_launch, write_video

FPS, READOUT_S, BANDS = 20, 0.04, 10


def pose_at(time):
    centre = np.array([13 * np.sin(time / 2), -6, -13 * np.cos(time / 2)])
    turn = 0.02 * np.sin(5 * time), 0.14 * np.sin(5 * time + 1), 0, 0, 0, 0
    return stepped(look_at(centre, np.array([0, -1.0, 0]))[None], np.array([turn]))[0]


@pytest.fixture(scope="module")
def skewed(town, tmp_path_factory):
    """Each row is blended from the two nearest of several renderings."""
    path, rows = tmp_path_factory.mktemp("skewed") / "walk.mp4", np.linspace(0, BANDS - 1, town.height)
    weights = np.maximum(1 - np.abs(rows - np.arange(BANDS)[:, None]), 0).astype(np.float32)
    frames = []
    for index in range(40):
        views = [town.render(pose_at(index / FPS + READOUT_S * phase)) for phase in np.linspace(-0.5, 0.5, BANDS)]
        frames.append(np.einsum("by,byxc->yxc", weights, np.array(views)).round().astype(np.uint8))
    write_video(path, frames, rate=FPS)
    return path


def test_a_rolling_shutter_is_found_kept_and_exported(skewed, town, photos, tmp_path):
    where, camera = ("--map", tmp_path / "a.map"), "SIMPLE_PINHOLE,432,240,180"
    done = covimap("run", skewed, "--camera", camera, *where, "--export", tmp_path / "out")
    (found,) = covimap_json("status", *where)["cameras"]
    assert found["readout_ms"] == pytest.approx(1000 * READOUT_S, rel=0.2) and "middle row" in done.stderr
    assert pycolmap.Reconstruction(tmp_path / "out/sparse/0").compute_mean_reprojection_error() < 0.5

    after = covimap_json("run", photos.path / "view-002.jpg", *where, "--launch", lean_launch(tmp_path))
    assert after["registered"] == 41 and after["quality"][0]["reprojection_px"] < 0.5
    assert after["cameras"][0]["readout_ms"] == pytest.approx(found["readout_ms"], rel=0.1)
    assert "is sound" in covimap("check", *where).stdout

    assert "resampled" in covimap("export", tmp_path / "splat", *where, "--format", "splat").stderr
    with StoredMap.open(MapFolder.open(where[1])) as stored:
        frames = {image: photo for image, photo in stored.photos.items() if photo.frame}
        image = max(frames, key=lambda image: np.abs(shutter_warp(stored, image).shift).max())
        raw = Image.open(stored.folder.original(frames[image].digest))
    index = frames[image].frame.index
    written, truth = Image.open(tmp_path / f"splat/images/walk_mp4_{index:06d}.jpg"), town.render(pose_at(index / FPS))
    unwarped = Undistortion(town.camera, town.width, town.height).pixels(np.asarray(raw))
    errors = [np.abs(np.asarray(picture, float) - truth).mean() for picture in (written, unwarped)]
    assert errors[0] < 0.7 * errors[1]


def test_a_given_readout_time_and_a_refined_camera_reach_the_map(photos, tmp_path):
    wrong = "--camera", "PINHOLE,438,438,240,180", "--launch", lean_launch(tmp_path)
    held = covimap_json("run", photos.path, *wrong, "--map", tmp_path / "held.map")
    refined = covimap_json("run", photos.path, *wrong, "--refine-camera", "--readout", 12, "--map", tmp_path / "a.map")
    assert held["cameras"][0]["focal_px"][0] == 438 and "--refine-camera" in str(held["quality"][0]["findings"])
    assert refined["cameras"][0]["focal_px"][0] == pytest.approx(432, abs=2)
    assert refined["cameras"][0]["readout_ms"] == 12 and not refined["quality"][0]["findings"]
    assert "refined" in covimap("run", photos.path, "--refine-camera", "--map", tmp_path / "b.map", status=2).stderr
