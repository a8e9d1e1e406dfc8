"""`covimap-colmap`, called as scripts call COLMAP."""

import io
import re
import shutil
import subprocess

import numpy as np
import pycolmap
import pytest
from PIL import Image, ImageOps

from covimap.nodes.sfm.decoding.pictures import as_stored
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.tools.evaluation import accuracy
from tests.support import COMMAND, PATIENCE_S


def colmap(command, *words, status=0, **options):
    words += tuple(word for name, value in options.items() for word in (f"--{name}", value))
    called = [f"{COMMAND}-colmap", command, *map(str, words)]
    done = subprocess.run(called, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def poses(model):
    return {image.name: image.cam_from_world().matrix() for image in model.images.values() if image.has_pose}


@pytest.fixture(scope="module")
def work(photos, tmp_path_factory):
    """A database and `sparse/0` of eight listed photos, the first of which has its left half masked."""
    folder = tmp_path_factory.mktemp("colmap")
    (folder / "list.txt").write_text("\n".join(list(photos.truth)[:8]))
    (folder / "masks").mkdir()
    Image.fromarray(np.repeat([[0, 255]], 240, axis=1).repeat(360, axis=0).astype(np.uint8)).save(
        folder / "masks/view-000.jpg.png"
    )
    paths = {"database_path": folder / "database.db", "image_path": photos.path}
    reader = "--ImageReader.single_camera=1", "--ImageReader.camera_model", "OPENCV", "--ImageReader.mask_path"
    tuning = "--SiftExtraction.peak_threshold", "0.01"
    done = colmap("feature_extractor", *tuning, *reader, folder / "masks", image_list_path=folder / "list.txt", **paths)
    assert len([line for line in done.stderr.splitlines() if "peak_threshold" in line]) == 1
    colmap("sequential_matcher", "--FeatureMatching.use_gpu", 0, database_path=paths["database_path"])
    colmap("mapper", output_path=folder / "sparse", **paths)
    return folder


def test_the_model_is_right_and_uses_the_ids_and_rows_of_the_database(work, photos):
    model = pycolmap.Reconstruction(work / "sparse/0")
    assert len(poses(model)) == 8 and accuracy(poses(model), photos.truth).median_pair_error_deg < 0.3
    assert [camera.model.name for camera in model.cameras.values()] == ["OPENCV"]
    with pycolmap.Database.open(work / "database.db") as database:
        for stored in database.read_all_images():
            image, keypoints = model.images[stored.image_id], database.read_keypoints(stored.image_id)[:, :2]
            assert (image.name, image.camera_id) == (stored.name, stored.camera_id)
            assert np.allclose([point.xy for point in image.points2D], keypoints)
            assert (keypoints[:, 0].min() >= 240) == (image.name == "view-000.jpg")


def test_colmap_maps_our_database(work, photos, tmp_path):
    models = pycolmap.incremental_mapping(shutil.copy(work / "database.db", tmp_path), photos.path, tmp_path)
    assert max(model.num_reg_images() for model in models.values()) == 8


def test_the_adjuster_undoes_a_disturbance(work, tmp_path):
    model = pycolmap.Reconstruction(work / "sparse/0")
    before = model.compute_mean_reprojection_error()
    (camera,) = model.cameras.values()
    camera.params = camera.params * [1.01, 1.01, 1, 1, 1, 1, 1, 1]
    model.write(tmp_path)
    colmap("bundle_adjuster", "--BundleAdjustment.refine_principal_point", 1, input_path=tmp_path, output_path=tmp_path)
    assert pycolmap.Reconstruction(tmp_path).compute_mean_reprojection_error() < 1.05 * before


def test_the_triangulator_keeps_the_poses(work, photos, tmp_path):
    model = pycolmap.Reconstruction(work / "sparse/0")
    points = model.num_points3D()
    model.delete_all_points2D_and_points3D()
    model.write(tmp_path)
    paths = {"database_path": work / "database.db", "image_path": photos.path}
    colmap("point_triangulator", input_path=tmp_path, output_path=tmp_path / "out", **paths)
    made = pycolmap.Reconstruction(tmp_path / "out")
    assert made.num_points3D() > 0.8 * points and made.compute_mean_reprojection_error() < 0.5
    assert all(np.allclose(pose, poses(made)[name], atol=1e-9) for name, pose in poses(model).items())


def test_the_aligner_passes_over_a_wrong_place(work, photos, tmp_path):
    places = {name: centres(pose[None])[0] for name, pose in photos.truth.items()}
    listed = places | {"view-003.jpg": places["view-003.jpg"] + 9}
    (tmp_path / "ref.txt").write_text("".join(f"{name} {x} {y} {z}\n" for name, (x, y, z) in listed.items()))
    reference = {"ref_images_path": tmp_path / "ref.txt", "ref_is_gps": 0, "alignment_max_error": 0.5}
    colmap("model_aligner", input_path=work / "sparse/0", output_path=tmp_path, **reference)
    for image in pycolmap.Reconstruction(tmp_path).images.values():
        assert np.linalg.norm(image.projection_center() - places[image.name]) < 0.1


def test_models_are_converted_and_undistorted(work, photos, tmp_path):
    colmap("model_converter", input_path=work / "sparse/0", output_path=tmp_path / "text", output_type="TXT")
    assert (tmp_path / "text/images.txt").is_file()
    colmap("image_undistorter", image_path=photos.path, input_path=tmp_path / "text", output_path=tmp_path / "dense")
    (camera,) = pycolmap.Reconstruction(tmp_path / "dense/sparse").cameras.values()
    assert Image.open(tmp_path / "dense/images/view-001.jpg").size == (camera.width, camera.height)


def test_the_automatic_reconstructor_keeps_to_the_stored_pixels_of_turned_photos(photos, tmp_path):
    """COLMAP ignores EXIF's orientation, so the true poses are those of the pixels as they are stored."""
    (images := tmp_path / "images").mkdir()
    for name in list(photos.truth)[:5]:
        (tags := Image.Exif())[0x0112] = 6
        Image.open(photos.path / name).save(images / name, exif=tags, quality=95)
    colmap("automatic_reconstructor", workspace_path=tmp_path, image_path=images, single_camera=1)
    found = accuracy(poses(pycolmap.Reconstruction(tmp_path / "sparse/0")), photos.truth)
    assert found.posed == 5 and found.median_pair_error_deg < 0.5


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_keypoint_is_put_on_its_stored_pixel(orientation):
    stored, file = np.arange(6, dtype=np.uint8).reshape(2, 3), io.BytesIO()
    (tags := Image.Exif())[0x0112] = orientation
    Image.fromarray(stored).save(file, "PNG", exif=tags)
    upright = np.array(ImageOps.exif_transpose(Image.open(file)))
    x, y = as_stored(np.argwhere(upright >= 0)[:, ::-1] + 0.5, upright.shape[::-1], orientation).astype(int).T
    assert stored[y, x].tolist() == upright.ravel().tolist()


def test_help_has_a_version_and_mistakes_are_named(tmp_path):
    assert re.match(r"COLMAP \d+\.\d+\S* ", colmap("-h").stdout)
    assert "'patch_match_stereo' is not supported" in colmap("patch_match_stereo", status=2).stderr
    assert "--database_path" in colmap("mapper", status=2).stderr
    (tmp_path / "a.db").write_text("no database")
    assert "a.db" in colmap("exhaustive_matcher", database_path=tmp_path / "a.db", status=1).stderr
