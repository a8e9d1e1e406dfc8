import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
import pytest

from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError
from covimap.tools.database.reading import read_database
from covimap.tools.evaluation import accuracy
from tests.release.surface import assert_kept, json_lines
from tests.support import covimap, covimap_json


@pytest.fixture(scope="module")
def database(photos, tmp_path_factory):
    """COLMAP's own features and matches of six photos. Its ids are not in the order of the names."""
    path, names = tmp_path_factory.mktemp("colmap") / "a #1?.db", list(photos.truth)[:6]
    options = pycolmap.FeatureExtractionOptions()
    options.sift.max_num_features = 700
    for part in (names[3:], names[:3]):
        pycolmap.extract_features(path, photos.path, image_names=part, extraction_options=options)
    pycolmap.match_exhaustive(path)
    return path


def changed(database, folder, *statement):
    with closing(sqlite3.connect(copy := shutil.copy(database, folder / "changed.db"))) as connection, connection:
        connection.execute(*statement)
    return copy


def test_a_database_is_mapped_and_left_as_it_was(database, photos, tmp_path):
    before = database.read_bytes()
    counts = covimap_json("map-database", database, "--images", photos.path, "--export", tmp_path / "out")
    assert_kept("map-database", json_lines(counts))
    model = pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "0")
    poses = {image.name: image.cam_from_world().matrix() for image in model.images.values()}
    assert (counts["registered"], counts["points"]) == (6, model.num_points3D())
    assert accuracy(poses, photos.truth).median_pair_error_deg < 0.5
    assert model.compute_mean_reprojection_error() < 0.5
    red, _, blue = np.mean([point.color for point in model.points3D.values()], axis=0)
    assert red > blue + 10
    assert database.read_bytes() == before
    copy = shutil.copy(database, tmp_path / "copy.db")
    with pycolmap.Database.open(copy) as opened:
        assert {i.image_id: i.name for i in opened.read_all_images()} == {n: i.name for n, i in model.images.items()}
    again = pycolmap.triangulate_points(model, copy, photos.path, tmp_path)
    assert again.num_points3D() > 0.4 * counts["points"]  # it leaves out tracks of two


def test_its_cameras_can_be_held_fixed(database, town, tmp_path):
    params = [*town.camera.params, 0.0]
    copy = changed(database, tmp_path, "UPDATE cameras SET params = ?", [np.array(params).tobytes()])
    done = covimap("map-database", copy, "--fixed-cameras", "--images", tmp_path, "--export", tmp_path / "out")
    cameras = pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "0").cameras.values()
    assert [camera.params.tolist() for camera in cameras] == 6 * [params]
    assert "view-000.jpg: cannot be read" in done.stderr


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("DELETE FROM two_view_geometries", "no verified matches"),
        ("DROP TABLE keypoints", "no such table: keypoints"),
        ("UPDATE cameras SET model = 7", "model number 7"),
        ("UPDATE keypoints SET data = substr(data, 1, 48)", "names no keypoint"),
    ],
)
def test_an_unusable_database_is_named_with_the_cause(database, tmp_path, statement, cause):
    copy = changed(database, tmp_path, statement)
    with pytest.raises(CovimapError, match=f"changed.db: .*{cause}"):
        read_database(Path(copy))


@pytest.mark.parametrize(
    ("model", "params"), [("FULL_OPENCV", [400, 400, 240, 180, *[0.01] * 8]), ("EQUIRECTANGULAR", [480, 360])]
)
def test_models_are_known_by_colmaps_numbers(database, tmp_path, model, params):
    row = int(pycolmap.CameraModelId(model)), np.array(params, float).tobytes()
    copy = changed(database, tmp_path, "UPDATE cameras SET model = ?, params = ?", row)
    assert read_database(Path(copy)).images[0].camera.camera == Camera(model, tuple(params))
