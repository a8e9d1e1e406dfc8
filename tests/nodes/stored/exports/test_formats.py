"""Alignment, and the formats for trainers, read as their loaders read them."""

import json
from dataclasses import replace

import cv2
import msgspec
import numpy as np
import pycolmap
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.exports.framing import frame_models
from covimap.nodes.stored.exports.undistortion import Undistortion
from covimap.nodes.stored.snapshots import read_models
from covimap.protocol.cameras import Camera
from covimap.protocol.control import ControlReport
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.tables import Photo
from covimap.protocol.world import from_enu, to_enu
from tests.release.surface import assert_kept, json_lines
from tests.support import covimap

METRES_PER_DEGREE = np.array([111_132.0, 78_847.0])  # of latitude and longitude, at 45 degrees north


@pytest.fixture(scope="module")
def model(mapped):
    return read_models(MapFolder(mapped))[0]


def read_ply(path, floats=3):
    return np.frombuffer(path.read_bytes().split(b"end_header\n")[1], [("xyz", "<f4", floats), ("rgb", "u1", 3)])


def test_splat_has_centred_pinhole_cameras_and_flat_names(mapped, tmp_path):
    covimap("export", tmp_path, "--map", mapped, "--format", "splat")
    model = pycolmap.Reconstruction(tmp_path / "sparse" / "0")
    assert model.num_images() == 12 and model.compute_mean_reprojection_error() < 1
    for image in model.images.values():
        width, height = Image.open(tmp_path / "images" / image.name).size
        assert image.camera.model.name == "PINHOLE" and list(image.camera.params[2:]) == [width / 2, height / 2]
    assert len(read_ply(tmp_path / "sparse" / "0" / "points3D.ply", 6)) == model.num_points3D()


def test_nerfstudio_points_have_their_colours_when_projected_with_opengl_axes(mapped, tmp_path):
    covimap("export", tmp_path, "--map", mapped, "--format", "nerfstudio", "--align", "upright")
    scene = json.loads((tmp_path / "transforms.json").read_text())
    points, frame = read_ply(tmp_path / scene["ply_file_path"]), scene["frames"][5]
    world_from_cam = np.array(frame["transform_matrix"])
    assert world_from_cam[2, 1] > 0.7 and abs(world_from_cam[2, 0]) < 0.05  # the camera's y is up, and its x is level
    x, y, z = ((points["xyz"] - world_from_cam[:3, 3]) @ world_from_cam[:3, :3]).T
    u, v = frame["cx"] + frame["fl_x"] * x / -z, frame["cy"] - frame["fl_y"] * y / -z
    seen = (z < 0) & (u > 0) & (u < frame["w"]) & (v > 0) & (v < frame["h"])
    colours = np.asarray(Image.open(tmp_path / frame["file_path"]))[v[seen].astype(int), u[seen].astype(int)]
    assert seen.mean() > 0.5 and np.median(np.abs(colours.astype(int) - points["rgb"][seen])) < 10


@pytest.mark.parametrize(
    "camera",
    [
        Camera("SIMPLE_RADIAL", (300, 210, 140, -0.08)),
        Camera("OPENCV", (300, 310, 195, 155, 0.1, 0.02, 0.004, -0.003)),
        Camera("OPENCV_FISHEYE", (170, 170, 200, 150, 0.02, 0.01, 0, 0)),
    ],
)
def test_undistortion_moves_pixels_and_observations_alike(camera):
    spot, picture = np.array([[330.5, 230.5]]), np.zeros((300, 400), np.float32)
    picture[230, 330] = 1
    undistortion = Undistortion(camera, 400, 300)
    moments = cv2.moments(undistortion.pixels(cv2.GaussianBlur(picture, (0, 0), 1.5)))
    centroid = np.array([moments["m10"], moments["m01"]]) / moments["m00"] + 0.5
    assert np.abs(centroid - undistortion.positions(spot)[0]).max() < 0.15


def align(models, how, gps):
    photos = {image: Photo("", "", 1, 1, gps=position) for image, position in gps.items()}
    framed = frame_models(models, photos, ControlReport(), how, None, Format.COLMAP)
    return list(zip(framed.models, framed.alignments, strict=True))


def positions_of(model, photos):
    """The town's truth, as GPS. Its x is east, and its y is down."""
    truth = {image.id: -photos.truth[image.name][:, :3].T @ photos.truth[image.name][:, 3] for image in model.images}
    truth = {image: np.array([x, z, -y]) for image, (x, y, z) in truth.items()}
    return truth, {i: (*((45, 7) + c[[1, 0]] / METRES_PER_DEGREE), 200 + c[2]) for i, c in truth.items()}


def test_gps_gives_metres_east_north_up_whatever_one_photo_claims(model, photos):
    truth, gps = positions_of(model, photos)
    for false in (gps[3], (-33.9, 151.2, 9000.0), (45.001, 7.0, 200.0)):
        ((aligned, report),) = align([model], Align.GPS, gps | {3: false})
        shift = to_enu(np.array([[45, 7, 200.0]]), report.origin)[0]
        assert max(np.linalg.norm(image.centre - shift - truth[image.id]) for image in aligned.images) < 0.1
        assert len(report.outliers) == (false != gps[3]) and report.median_residual_m < 0.05
    assert_kept("gps alignment", json_lines(json.loads(msgspec.json.encode(report))))


def test_gps_without_altitudes_and_a_model_without_gps(model, photos):
    truth, gps = positions_of(model, photos)
    other = replace(model, id=model.id + 1, images=[replace(image, id=image.id + 100) for image in model.images])
    (aligned, report), (_, second) = align([model, other], Align.GPS, {i: (*p[:2], None) for i, p in gps.items()})
    span = aligned.images[-1].centre - aligned.images[0].centre
    assert np.linalg.norm(span - truth[model.images[-1].id] + truth[model.images[0].id]) < 0.3
    assert report.heights is False and second.frame is Align.UPRIGHT


def test_gps_that_says_nothing_is_refused(model):
    for gps in ({0: (45.0, 7.0, 1.0)}, dict.fromkeys(range(12), (45.0, 7.0, 1.0))):
        with pytest.raises(CovimapError, match="cannot align to GPS"):
            align([model], Align.GPS, gps)


def test_a_straight_walk_stays_upright(model):
    random, world_from_enu = np.random.default_rng(1), Rotation.random(random_state=1).as_matrix()
    path = np.linspace(0, 150, 30)[:, None] * [0.6, 0.8, 0] + random.normal(0, 0.3, (30, 3))
    ahead = np.array([[0.8, -0.6, 0], [0, 0, -1], [0.6, 0.8, 0]])
    poses = [np.column_stack([ahead @ world_from_enu.T, -0.05 * ahead @ centre]) for centre in path]
    walk = replace(model, images=[replace(model.images[0], id=n, cam_from_world=pose) for n, pose in enumerate(poses)])
    gps = from_enu(path + random.normal(0, 4, (30, 3)), (45, 7, 200))
    ((aligned, _),) = align([walk], Align.GPS, dict(enumerate(map(tuple, gps.tolist()))))
    assert -aligned.images[0].cam_from_world[1, 2] > np.cos(np.radians(3))
