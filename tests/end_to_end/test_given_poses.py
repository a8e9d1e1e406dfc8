"""`--poses`, `--hold-poses`, and local `--positions`."""

import json

import numpy as np
import pycolmap
import pytest
from scipy.spatial.transform import Rotation

import covimap as package
from covimap.nodes.sfm.geometry.transforms import centres
from tests.support import covimap, covimap_json, lean_launch, poses_of

_OPENGL = np.diag([1.0, -1, -1, 1])


def world_from_cam(pose):
    return np.linalg.inv(np.vstack([pose, [0, 0, 0, 1]]))


def transforms(path, poses, axes=_OPENGL):
    frames = [
        {"file_path": f"images/{name}", "transform_matrix": (world_from_cam(pose) @ axes).tolist()}
        for name, pose in poses.items()
    ]
    path.write_text(json.dumps({"frames": frames}))
    return path


def first(photos, count):
    return dict(list(photos.truth.items())[:count])


def mapped_with(folder, inputs, *flags):
    covimap("run", *inputs, "--map", folder / "a.map", "--launch", lean_launch(folder), *flags)
    (model,) = package.open(folder / "a.map").models
    return model


def farthest_from_truth(model, truth):
    return max(np.linalg.norm(image.centre - centres(truth[image.name][None])[0]) for image in model.images)


def test_held_poses_stay_exactly_and_later_photos_join_their_frame(photos, town, tmp_path):
    held, given = first(photos, 4), pycolmap.Reconstruction()
    camera = {"model": town.camera.model, "params": town.camera.params, "width": 480, "height": 360}
    given.add_camera_with_trivial_rig(pycolmap.Camera(camera_id=1, **camera))
    for number, (name, pose) in enumerate(held.items(), 1):
        image = pycolmap.Image(name=name, camera_id=1, image_id=number)
        given.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose))
    given.write(tmp_path)
    files = [photos.path / name for name in first(photos, 7)]
    mapped_with(tmp_path, files[:5], "--poses", tmp_path, "--hold-poses")
    model = mapped_with(tmp_path, files[5:])
    assert len(model.images) == 7 and farthest_from_truth(model, photos.truth) < 0.1
    for image in (image for image in model.images if image.name in held):
        assert np.abs(image.cam_from_world - held[image.name]).max() < 1e-9
        assert image.K[0, 0] == town.camera.params[0]


def test_a_pose_that_the_images_contradict_is_named_and_does_no_harm(photos, tmp_path):
    given = first(photos, 7) | {"view-002.jpg": photos.truth["view-010.jpg"]}
    files = [photos.path / name for name in given]
    model = mapped_with(tmp_path, files, "--poses", transforms(tmp_path / "transforms.json", given))
    assert farthest_from_truth(model, photos.truth) < 0.05
    (finding,) = [finding for finding in model.findings if finding.code == "given_poses_disagree"]
    assert finding.images == ["view-002.jpg"]


def test_the_wrong_convention_of_axes_is_named(photos, tmp_path):
    file = transforms(tmp_path / "transforms.json", first(photos, 5), np.eye(4))
    model = mapped_with(tmp_path, [photos.path / name for name in first(photos, 5)], "--poses", file, "--hold-poses")
    (finding,) = [finding for finding in model.findings if finding.code == "wrong_convention"]
    assert model.verdict == "doubtful" and "OpenGL" in finding.message and len(model.images) == 5


def test_a_trajectory_gives_a_video_its_frame(video, tmp_path):
    rows = [
        [1.4e9 + index / 20, *matrix[:3, 3], *Rotation.from_matrix(matrix[:3, :3]).as_quat()]
        for index, matrix in enumerate(map(world_from_cam, video.truth.values()))
    ]
    np.savetxt(tmp_path / "walk.tum", rows, "%.6f", header="time tx ty tz qx qy qz qw")
    model = mapped_with(tmp_path, [video.path], "--poses", tmp_path / "walk.tum")
    assert len(poses_of(model)) == 60 and farthest_from_truth(model, video.truth) < 0.1


def test_local_positions_give_the_frame_and_metres(photos, tmp_path):
    places = zip(first(photos, 7), centres(np.array(list(first(photos, 7).values()))), strict=True)
    (tmp_path / "local.txt").write_text("none\n" + "".join(f"{name} {x} {y} {z}\n" for name, (x, y, z) in places))
    model = mapped_with(tmp_path, [photos.path / n for n in first(photos, 8)], "--positions", tmp_path / "local.txt")
    assert len(model.images) == 8 and farthest_from_truth(model, photos.truth) < 0.1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace("view-001", "absent"), "absent.jpg"),
        (lambda text: text.replace("view-001", "view-000"), "view-000.jpg"),
        (lambda text: text[:200], "cut short"),
        (
            lambda text: text.replace('": [[', '": [[NaN, 0, 0, 0], [', 1).replace(", [0.0, 0.0, 0.0, 1.0]", ""),
            "finite",
        ),
        (
            lambda text: text.replace('": [[', '": [[2, 0, 0, 0], [', 1).replace(", [0.0, 0.0, 0.0, 1.0]", ""),
            "rotation",
        ),
    ],
)
def test_a_bad_file_is_named_with_the_cause_and_changes_nothing(spoil, cause, stored, photos, tmp_path):
    file = transforms(tmp_path / "transforms.json", first(photos, 3))
    file.write_text(spoil(file.read_text()))
    before = covimap_json("status", "--map", stored.path)
    done = covimap("run", photos.path / "view-009.jpg", "--poses", file, "--map", stored.path, status=1)
    assert "transforms.json" in done.stderr and cause in done.stderr
    assert covimap_json("status", "--map", stored.path) == before
