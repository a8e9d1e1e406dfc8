"""Models of every lens, as the exports and the viewer show them."""

import io
import json

import numpy as np
import pycolmap
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.decoding.masks import packed
from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.nodes.stored.exports.colmap import write_colmap
from covimap.nodes.stored.exports.mask_files import Masks
from covimap.nodes.stored.exports.pinhole_views import pinhole_views
from covimap.nodes.stored.exports.training import write_nerfstudio, write_splat, write_undistorted
from covimap.nodes.stored.snapshots import seen_by
from covimap.nodes.viewer.drawing import frusta
from covimap.protocol.cameras import Camera
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

SIZE = 400, 200
PANORAMA = Camera("EQUIRECTANGULAR", SIZE)
FISHEYE = Camera("OPENCV_FISHEYE", (100, 100, 202, 99, 0.01, 0, 0, 0))
RATIONAL = Camera("FULL_OPENCV", (250, 255, 198, 101, 0.1, 0.05, 0.003, 0.002, -0.04, 0.4, 0.05, 0.01))
ZOOMS = [Camera("SIMPLE_RADIAL", (focal, 200, 100, -0.05)) for focal in (200, 250, 300)]


def model_of(cameras):
    """Points on a sphere of radius 5, seen from near its middle."""
    rng = np.random.default_rng(0)
    xyz, images = 5 * unit(rng.normal(size=(1500, 3))), []
    for n, camera in enumerate(cameras):
        pose = np.column_stack([Rotation.from_rotvec(rng.normal(0, 0.1, 3)).as_matrix(), rng.normal(0, 0.3, 3)])
        xy = optics.project(camera, xyz @ pose[:, :3].T + pose[:, 3])
        rows = np.flatnonzero(((xy > 0) & (xy < SIZE)).all(axis=1))
        images.append(PosedImage(n, f"{n}.png", *SIZE, camera, pose, True, rows, xy[rows]))
    return seen_by(ModelSnapshot([], xyz, np.zeros((len(xyz), 3), np.uint8)), images)


def colours(image, camera):
    """Of each pixel: its direction in the world."""
    xy = np.dstack(np.meshgrid(np.arange(image.width), np.arange(image.height))).reshape(-1, 2) + 0.5
    return (128 + 120 * optics.rays(camera, xy) @ image.cam_from_world[:, :3]).reshape(image.height, image.width, 3)


def picture(image):
    Image.fromarray(colours(image, image.camera).round().astype(np.uint8)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def worst_error(folder):
    model = pycolmap.Reconstruction(folder)
    model.update_point_3d_errors()
    assert model.num_points3D() > 50
    return max(point.error for point in model.points3D.values())


@pytest.mark.parametrize("text", [False, True])
def test_colmap_reprojects_every_model(tmp_path, text):
    cameras = [PANORAMA, FISHEYE, FISHEYE, RATIONAL, *ZOOMS]
    model = model_of(cameras)
    assert (optics.rays(FISHEYE, model.images[1].xy)[:, 2] < 0).any()
    write_colmap(model, tmp_path / "0", text=text)
    assert worst_error(tmp_path / "0") < 1e-3
    written = pycolmap.Reconstruction(tmp_path / "0").cameras.values()
    assert {Camera(camera.model.name, tuple(camera.params)) for camera in written} == set(cameras)


def test_a_point_across_a_panoramas_seam_has_a_small_error(tmp_path):
    model = model_of([PANORAMA] * 2)
    xy = model.images[0].xy
    xy[xy[:, 0].argmin(), 0] = SIZE[0] - 0.01
    write_colmap(model, tmp_path / "0", text=False)
    assert worst_error(tmp_path / "0") < 1


@pytest.mark.parametrize(
    ("cameras", "views", "share"),
    [([PANORAMA] * 2, 12, 1), ([FISHEYE] * 2, 14, 0.7), ([RATIONAL] * 2, 2, 0.7), (ZOOMS, 3, 0.7)],
    ids=["panorama", "fisheye", "FULL_OPENCV", "zooms"],
)
def test_trainers_get_pinhole_views_whose_pixels_fit_their_poses(tmp_path, cameras, views, share):
    model = model_of(cameras)
    images = write_undistorted(model, picture, Masks({}, []), tmp_path)
    assert len({image.name for image in images}) == views
    assert len(np.unique(np.concatenate([image.points for image in images]))) >= share * len(model.xyz)
    for image in images:
        assert image.camera.model == "PINHOLE" and image.camera.params[2:] == (image.width / 2, image.height / 2)
        shown = np.asarray(Image.open(tmp_path / "images" / image.name))
        assert np.abs(shown - colours(image, image.camera)).max() < 4
    write_splat(seen_by(model, images), tmp_path)
    write_nerfstudio(seen_by(model, images), tmp_path)
    assert worst_error(tmp_path / "sparse" / "0") < 0.01
    assert len(json.loads((tmp_path / "transforms.json").read_text())["frames"]) == views


@pytest.mark.parametrize("camera", [PANORAMA, FISHEYE, RATIONAL], ids=lambda camera: camera.model)
def test_a_trainers_masks_are_resampled_with_their_views(tmp_path, camera):
    model = model_of([camera] * 2)
    floor = 150  # what lies more than 10 degrees below the horizon is masked, in the first image alone
    masks = Masks({0: packed(colours(model.images[0], camera)[..., 1] < floor)}, model.images)
    images = write_undistorted(model, picture, masks, tmp_path)
    write_nerfstudio(seen_by(model, images), tmp_path)
    frames = json.loads((tmp_path / "transforms.json").read_text())["frames"]
    for image, frame in zip(images, frames, strict=True):
        assert frame["mask_path"] == f"masks/{image.name}"
        mask, down = np.asarray(Image.open(tmp_path / frame["mask_path"])), colours(image, image.camera)[..., 1]
        assert mask.dtype == np.uint8 and mask.shape == (frame["h"], frame["w"]) and mask.any()
        wanted = 255 * ((down < floor) | (image.id == 1))
        assert (mask == wanted)[np.abs(down - floor) > 2].all()
    if camera is PANORAMA:
        assert len(images) == 11 and not (tmp_path / "images" / "0_down.png").exists()


def test_no_view_reaches_outside_the_image_circle():
    camera = Camera("OPENCV_FISHEYE", (60, 60, 200, 100, 0, 0, 0, 0))
    radii = np.hypot(*np.meshgrid(np.arange(400) - 199.5, np.arange(200) - 99.5))
    views = pinhole_views(camera, *SIZE, np.array([[200.0, 10.0]]))
    assert len(views) == 7 and all(view.pixels((radii < 93).astype(np.float32)).min() > 0.9 for view in views)


@pytest.mark.parametrize(
    ("camera", "least", "most"), [(PANORAMA, -1, -0.99), (FISHEYE, 0.2, 0.3), (ZOOMS[0], 0.6, 0.7)]
)
def test_the_viewer_draws_a_camera_as_wide_as_it_sees(camera, least, most):
    (image, _) = model_of([camera] * 2).images
    local = frusta([image], 2.0).reshape(-1, 3) @ image.cam_from_world[:, :3].T + image.cam_from_world[:, 3]
    assert np.linalg.norm(local, axis=1).max() == pytest.approx(2, abs=1e-4)
    assert least - 1e-6 <= unit(local[np.linalg.norm(local, axis=1) > 0.1])[:, 2].min() <= most
