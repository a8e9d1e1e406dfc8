"""Rigs of photos, of a bag's topics and of a COLMAP database."""

import io

import numpy as np
import pycolmap
import pytest
from PIL import Image
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore

import covimap as package
from covimap.nodes.sfm.geometry.transforms import centres, compose
from covimap.tools.synthetic.paths import orbit
from tests.end_to_end.test_colmap_commands import colmap
from tests.nodes.sfm.geometry.truth import pose_at
from tests.support import covimap, lean_launch

PATH, RIGHT, START = orbit(7, 14, 7, degrees=60), pose_at([0.6, 0, 0], [0, 0.1, 0]), 1403715273


def length(places):
    return np.linalg.norm(places[-1] - places[0])


def write_pairs(town, folder, right):
    for side, poses in (("left", PATH), ("right", right)):
        (folder / side).mkdir(parents=True)
        for number, pose in enumerate(poses):
            Image.fromarray(town.render(pose)).save(folder / side / f"{START + number}250000000.jpg", quality=92)
    return folder


@pytest.fixture(scope="module")
def pairs(town, tmp_path_factory):
    """One frame lacks its left image."""
    folder = write_pairs(town, tmp_path_factory.mktemp("rig"), compose(RIGHT, PATH))
    (folder / "left" / f"{START + 3}250000000.jpg").unlink()
    return folder


def test_a_baseline_gives_metres_and_the_exports_have_the_rig(pairs, tmp_path):
    where = "--map", tmp_path / "a.map"
    covimap("run", pairs, "--rig", "--baseline", 0.6, *where, "--export", tmp_path / "out", "--strict")
    model = pycolmap.Reconstruction(tmp_path / "out/sparse/0")
    assert (model.num_rigs(), model.num_cameras(), model.num_reg_frames(), model.num_reg_images()) == (1, 2, 7, 13)
    (rig,) = model.rigs.values()
    (second,) = rig.non_ref_sensors.values()
    np.testing.assert_allclose(second.matrix(), RIGHT, atol=0.01)
    exported = {image.name: image.cam_from_world().matrix() for image in model.images.values()}
    for image in package.open(tmp_path / "a.map").models[0].images:
        np.testing.assert_allclose(image.cam_from_world, exported[image.name], atol=1e-8, err_msg="one pose a frame")

    covimap("export", tmp_path / "paths", "--format", "tum", *where)
    (file,) = (tmp_path / "paths").glob("*.txt")
    rows = np.loadtxt(file)
    assert file.name == "rig.tum.txt" and rows[:, 0].tolist() == [START + number + 0.25 for number in range(7)]
    assert length(rows[:, 1:4]) == pytest.approx(length(centres(PATH)), rel=0.015)


def test_cameras_that_are_not_in_step_get_a_finding(town, tmp_path):
    late = compose(RIGHT, orbit(70, 14, 7, degrees=60)[[5, 10, 28, 31, 47, 52, 69]])
    (model,) = package.reconstruct(write_pairs(town, tmp_path / "in", late), rig=True, baseline=0.6).models
    assert model.verdict == "doubtful" and {"rig_not_rigid", "no_scale"} <= {found.code for found in model.findings}
    assert len(model.images) == 14


def test_the_rigs_of_a_colmap_database_are_used(pairs, tmp_path):
    paths = {"database_path": tmp_path / "database.db", "image_path": pairs}
    colmap("feature_extractor", "--ImageReader.single_camera_per_folder=1", **paths)
    colmap("exhaustive_matcher", database_path=paths["database_path"])
    left = pycolmap.RigConfigCamera(ref_sensor=True, image_prefix="left/")
    right = pycolmap.RigConfigCamera(image_prefix="right/", cam_from_rig=pycolmap.Rigid3d(RIGHT))
    with pycolmap.Database.open(paths["database_path"]) as database:
        pycolmap.apply_rig_config([pycolmap.RigConfig(cameras=[left, right])], database)
    colmap("mapper", output_path=tmp_path, **paths)
    model = pycolmap.Reconstruction(tmp_path / "0")
    assert (model.num_rigs(), model.num_reg_frames()) == (1, 7)
    places = [i.projection_center() for i in sorted(model.images.values(), key=lambda i: i.name) if "left" in i.name]
    assert length(places) == pytest.approx(length(centres(PATH)), rel=0.015)
    assert pycolmap.triangulate_points(model, paths["database_path"], pairs, tmp_path).num_points3D() > 500


def write_bag(path, town, poses):
    """The left camera is raw and has its calibration; the right one is compressed."""
    store = get_typestore(Stores.ROS1_NOETIC)
    kinds = {name.rpartition("/")[2]: kind for name, kind in store.types.items() if name != "std_msgs/msg/Time"}
    focal, cx, cy = town.camera.params
    with Writer(path) as bag:
        topics = {
            "/left/image": "Image",
            "/right/image/compressed": "CompressedImage",
            "/left/camera_info": "CameraInfo",
        }
        opened = [bag.add_connection(t, f"sensor_msgs/msg/{kind}", typestore=store) for t, kind in topics.items()]
        for number, pose in enumerate(poses):
            header = kinds["Header"](number, kinds["Time"](START + number // 10, number % 10 * 10**8), "")
            Image.fromarray(town.render(compose(RIGHT, pose))).save(file := io.BytesIO(), "JPEG", quality=92)
            lens = np.zeros(5), np.array([focal, 0, cx - 0.5, 0, focal, cy - 0.5, 0, 0, 1]), np.zeros(9), np.zeros(12)
            region = kinds["RegionOfInterest"](0, 0, 0, 0, False)
            messages = (
                kinds["Image"](header, 360, 480, "bgr8", 0, 1440, town.render(pose)[..., ::-1].ravel()),
                kinds["CompressedImage"](header, "jpeg", np.frombuffer(file.getvalue(), np.uint8)),
                kinds["CameraInfo"](header, 360, 480, "plumb_bob", *lens, 0, 0, region),
            )
            for connection, message in zip(opened, messages, strict=True):
                bag.write(connection, number + 1, store.serialize_ros1(message, connection.msgtype))
    return path


def test_the_topics_of_a_bag_are_a_rig_with_its_times_and_calibration(town, tmp_path):
    poses, where = orbit(30, 13, 6, degrees=45), ("--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path))
    bag = write_bag(tmp_path / "drive.bag", town, poses)
    assert "/left/image, /right/image/compressed" in covimap("run", bag, *where, status=2).stderr
    (tmp_path / "cut.bag").write_bytes(bag.read_bytes()[:100_000])
    assert "cut.bag" in covimap("run", tmp_path / "cut.bag", *where, status=1).stderr

    topics = "--topic", "/left/image", "--topic", "right/image/compressed"
    covimap("run", bag, *topics, "--baseline", 0.6, *where, "--export", tmp_path / "rig.txt", "--format", "tum")
    rows = np.loadtxt(tmp_path / "rig.txt")
    np.testing.assert_allclose(rows[:, 0], START + np.arange(30) / 10, rtol=0, atol=1e-6)
    assert length(rows[:, 1:4]) == pytest.approx(length(centres(poses)), rel=0.02)
    (model,) = package.open(tmp_path / "a.map").models
    assert model.images[0].camera.params == (town.camera.params[0], *town.camera.params)
    assert model.to_pycolmap().num_reg_frames() == 30
