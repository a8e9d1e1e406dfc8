import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.protocol.cameras import Camera, parse_camera
from covimap.tools.evaluation import accuracy
from tests.panoramas import SIZE, panorama, walk
from tests.support import covimap, covimap_json


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A map of five panoramas, a sixth that is left out, and the true poses."""
    work = tmp_path_factory.mktemp("panoramas")
    truth = {f"{n}.jpg": pose for n, pose in enumerate(walk(6, 0.7))}
    (work / "photos").mkdir()
    for name, pose in truth.items():
        Image.fromarray(panorama(pose)).save(work / name if name == "2.jpg" else work / "photos" / name, quality=92)
    camera = "--camera", f"EQUIRECTANGULAR,{SIZE[0]},{SIZE[1]}"
    return work, truth, covimap_json("run", work / "photos", "--map", work / "a.map", "--export", work / "out", *camera)


def test_panoramas_are_mapped_checked_and_exported(site):
    work, _, status = site
    (camera,) = status["cameras"]
    assert (camera["model"], camera["field_of_view_deg"], camera["images"]) == ("EQUIRECTANGULAR", [360, 360], 5)
    covimap("check", "--map", work / "a.map")
    covimap("export", work / "splat", "--map", work / "a.map", "--format", "splat")
    for folder, images in (("out", 5), ("splat", 30)):
        model = pycolmap.Reconstruction(work / folder / "sparse" / "0")
        assert model.num_images() == images and model.compute_mean_reprojection_error() < 1


def test_an_untagged_panorama_is_located(site):
    work, truth, _ = site
    (found,) = covimap_json("locate", work / "2.jpg", "--map", work / "a.map")["images"]
    images = pycolmap.Reconstruction(work / "out" / "sparse" / "0").images.values()
    poses = {image.name: image.cam_from_world().matrix() for image in images}
    assert found["camera"] == {"model": "EQUIRECTANGULAR", "params": list(SIZE)}
    pair = {"2.jpg": np.array(found["cam_from_world"]), "0.jpg": poses["0.jpg"], "5.jpg": poses["5.jpg"]}
    assert accuracy(pair, {name: truth[name] for name in pair}).median_pair_error_deg < 1


@pytest.mark.parametrize("spec", ["OPENCV_FISHEYE,190,190,280,210,0,0,0,0", "SIMPLE_RADIAL,260,280,210,0"])
def test_a_photo_through_an_unknown_lens_is_located(site, spec):
    work, _, _ = site
    camera, xy = parse_camera(spec), np.dstack(np.meshgrid(np.arange(560), np.arange(420))).reshape(-1, 2) + 0.5
    downwards = optics.rays(camera, xy) @ Rotation.from_euler("x", 35, degrees=True).as_matrix()
    places = optics.project(Camera("EQUIRECTANGULAR", SIZE), downwards).reshape(420, 560, 2).astype(np.float32) - 0.5
    cv2.imwrite(str(work / "cut.png"), cv2.remap(cv2.imread(str(work / "2.jpg")), places, None, cv2.INTER_CUBIC))
    (found,) = covimap_json("locate", work / "cut.png", "--map", work / "a.map")["images"]
    assert found["camera"]["model"] == camera.model
    assert found["camera"]["params"][0] == pytest.approx(camera.params[0], rel=0.05)
