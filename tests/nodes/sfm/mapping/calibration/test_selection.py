"""Each kind of camera is found with no hint, and a plain one stays plain."""

import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.conversion import as_model
from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, FOCAL
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics, to_camera, to_intrinsics, with_focal
from covimap.nodes.sfm.geometry.cameras.projection import bearings
from covimap.nodes.sfm.mapping.calibration import focal
from covimap.nodes.sfm.mapping.calibration.groups import likely_camera
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.nodes.sfm.scene.calibration import free_params, own_params, upgraded
from covimap.protocol.cameras import Camera
from covimap.protocol.tables import Calibration, Photo
from covimap.tools.synthetic.paths import look_at, orbit
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, pose_at, seen
from tests.nodes.sfm.mapping.sites import Site, Video
from tests.scenes import check_invariants

CENTRE = PINHOLE[[CX, CY]]


def room(count=10, intrinsics=PINHOLE, **declared):
    """From within a shell of landmarks, looking across it."""
    site = Site(
        orbit(count, 4, 1, degrees=9 * count), cloud(2500, (0, 180), (6, 12)), intrinsics=intrinsics, noise_px=0.3
    )
    site.declared = declared
    return site


def mapped(site, **tables):
    mapper = site.mapper(pairs=[], **tables)
    for image in range(len(site.path)):
        mapper.add_pairs(pair for pair in site.pairs(range(max(0, image - 3), image + 1)) if pair[0] == image)
        mapper.advance()
    mapper.settle()
    check_invariants(mapper.scene)
    return mapper.scene


LENSES = {
    "plain": (Camera("SIMPLE_RADIAL", (800, 500, 375, -0.05)), "SIMPLE_RADIAL", ()),
    "squashed": (Camera("PINHOLE", (700, 950, 500, 375)), "OPENCV", ("aspect",)),
    "cropped": (Camera("SIMPLE_PINHOLE", (800, 600, 300)), "SIMPLE_RADIAL", ("centre",)),
    "moustache": (Camera("RADIAL", (600, 500, 375, 0.12, -0.1)), "RADIAL", ("k2",)),
    "third order": (Camera("FULL_OPENCV", (600, 600, 500, 375, 0.2, -0.5, 0, 0, 0.3, 0, 0, 0)), "FULL_OPENCV", ("k3",)),
    "decentred": (Camera("OPENCV", (600, 600, 500, 375, 0, 0, 0.02, -0.015)), "OPENCV", ("tangential",)),
    "fisheye": (Camera("OPENCV_FISHEYE", (480, 480, 500, 375, 0, 0, 0, 0)), "OPENCV_FISHEYE", ()),
    "wide fisheye": (Camera("OPENCV_FISHEYE", (330, 330, 500, 375, 0, 0, 0, 0)), "OPENCV_FISHEYE", ()),
}


@pytest.mark.parametrize("name", LENSES)
def test_a_lens_gets_the_terms_that_it_needs_and_no_others(name):
    camera, model, extras = LENSES[name]
    site = room(intrinsics=to_intrinsics(camera))
    scene = mapped(site)
    assert len(set(scene.arrays.camera[:10])) == 1
    assert (scene.calibration(0).camera.model, scene.calibration(0).extras) == (model, extras)
    assert scene.intrinsics(0)[FOCAL] == pytest.approx(camera.params[0], rel=0.01)
    assert site.error(scene) < 0.005


def test_without_the_comparison_such_a_lens_bends_the_model():
    site = room(intrinsics=to_intrinsics(LENSES["squashed"][0]))
    assert site.error(mapped(site, review={"enabled": False})) > 0.02


@pytest.mark.parametrize("declared", [{}, {"device": "phone", "focal_px": 800.0}], ids=["unknown", "exif"])
def test_each_photo_gets_its_own_zoom(declared):
    site, zooms = room(**declared), np.random.default_rng(0).uniform(0.9, 1.1, 10)
    site.xy = [((xy - CENTRE) * zoom + CENTRE).astype(np.float32) for xy, zoom in zip(site.xy, zooms, strict=True)]
    scene = mapped(site)
    assert [scene.intrinsics(image)[FOCAL] for image in range(10)] == pytest.approx(800 * zooms, rel=0.006)
    assert "focal length differs" in scene.calibration(3).reason
    assert site.error(scene) < 0.02


def test_each_scan_gets_its_own_principal_point_and_they_share_the_rest():
    site, shifts = room(), np.random.default_rng(0).uniform(-40, 40, (10, 2))
    site.xy = [(xy + shift).astype(np.float32) for xy, shift in zip(site.xy, shifts, strict=True)]
    scene = mapped(site)
    lenses = scene.arrays.intrinsics[scene.arrays.camera[:10]]
    np.testing.assert_allclose(lenses[:, [CX, CY]], CENTRE + shifts, atol=5)
    assert len(set(lenses[:, FOCAL])) == 1
    assert all(scene.calibration(image).alone for image in range(10))
    assert site.error(scene) < 0.01


def test_a_stream_that_zooms_is_followed_between_its_described_frames():
    site, zooms = room(41), np.interp(np.arange(41), [16, 32], [1, 1.3])
    site = Site(orbit(41, 4, 1, degrees=100), site.xyz[:1500])
    site.declared = {"device": f"stream {STREAM}"}
    site.xy = [((xy - CENTRE) * zoom + CENTRE).astype(np.float32) for xy, zoom in zip(site.xy, zooms, strict=True)]
    video = Video(site, every=2).play()
    video.pipeline.finish()
    between = video.pipeline.frames.store.poses
    focals = [video.scene.arrays.intrinsics[between[n].camera, FOCAL] * between[n].zoom for n in range(1, 41, 2)]
    assert focals == pytest.approx(800 * zooms[1::2], rel=0.01)
    assert len(video.poses()) == 41
    assert video.error() < 0.02


def test_a_first_estimate_of_the_focal_length_that_is_far_off_does_not_bend_a_turntable(monkeypatch):
    """Held to it, the mapper buys an aspect ratio and a principal point, with which the short focal length fits."""
    path = [look_at(20 * np.array([np.sin(a), -0.4, -np.cos(a)]), np.zeros(3)) for a in np.radians(8 * np.arange(10))]
    site = Site(path, np.random.default_rng(0).uniform(-1.5, 1.5, (400, 3)), None, 0.3, with_focal(PINHOLE, 3500))
    site.declared = {}
    monkeypatch.setattr(focal, "_best_focal", lambda *_: 800.0)
    scene = mapped(site)
    assert scene.calibration(0).extras == ()
    assert scene.intrinsics(0)[FOCAL] == pytest.approx(3500, rel=0.02)


def test_motion_that_says_nothing_of_the_lens_buys_no_freedom():
    site = Site.of_groups({tuple(range(9)): 300}, path=[pose_at([0.5 * n - 2, 0, 0]) for n in range(9)])
    site.declared = {"device": "phone", "focal_px": 800.0}
    scene = mapped(site)
    assert (len(scene.calibrations), scene.calibration(0).extras) == (1, ())
    assert scene.intrinsics(0)[FOCAL] == pytest.approx(800, rel=0.02)


@pytest.mark.parametrize("way", ["photo", "launch file"])
def test_a_named_model_is_calibrated_whole_and_kept(way):
    site = room(6, to_intrinsics(LENSES["fisheye"][0]), **({"lens_model": "OPENCV_FISHEYE"} if way == "photo" else {}))
    scene = mapped(site, cameras={"model": "auto" if way == "photo" else "OPENCV_FISHEYE"}, review={"enabled": False})
    assert scene.intrinsics(0)[FOCAL] == pytest.approx(480, rel=0.01)
    assert np.count_nonzero(free_params(scene.calibration(0))) == 6
    site.declared = {"lens_model": "SIMPLE_RADIAL"}
    assert mapped(site).calibration(0).camera.model == "SIMPLE_RADIAL"


def test_a_makers_calibration_is_the_start_and_the_prior():
    camera = LENSES["third order"][0]
    site = room(4, to_intrinsics(camera), maker=replace(camera, params=(606, 606, *camera.params[2:])))
    scene = mapped(site, review={"enabled": False})
    assert "maker" in scene.calibration(0).reason
    assert scene.intrinsics(0)[FOCAL] == pytest.approx(600, abs=3)
    assert site.error(scene) < 0.005


@pytest.mark.parametrize("model", ["EQUIRECTANGULAR", "SIMPLE_RADIAL"])
def test_the_matches_tell_a_panorama_from_a_photo_of_the_same_shape(model):
    site, intrinsics = room(5), plain_intrinsics(model, 900, 1200, 600)
    for image, pose in enumerate(site.path):
        xy = seen(site.xyz[:1500], pose, intrinsics, seed=image).astype(np.float32)
        site.landmarks[image] = np.flatnonzero(((xy > 0) & (xy < (1200, 600))).all(axis=1))
        site.xy[image] = xy[site.landmarks[image]]
    site.photo = lambda image: Photo(f"{image}.jpg", "", 1200, 600)
    scene = mapped(site)
    assert scene.calibration(0).camera.model == model
    assert site.error(scene) < 0.01


def test_a_lens_is_converted_to_one_with_nearly_the_same_rays():
    pinhole, xy = to_intrinsics(Camera("SIMPLE_RADIAL", (700, 500, 375, -0.2))), np.float32([[520, 380], [800, 600]])
    np.testing.assert_allclose(
        bearings(as_model(pinhole, "OPENCV_FISHEYE", *SIZE), xy), bearings(pinhole, xy), atol=3e-3
    )


def test_cameras_of_the_first_format_keep_their_freedoms():
    def stored(model, **others):
        return upgraded(Calibration(to_camera(PINHOLE, model), *SIZE, "unknown 1000x750", "geometry", 800.0, **others))

    assert np.flatnonzero(free_params(stored("OPENCV"))).tolist() == [0, 1, 4, 5, 6, 7]
    assert np.flatnonzero(free_params(stored("SIMPLE_RADIAL", cropped=True))).tolist() == [0, 2, 3, 4]
    assert np.flatnonzero(own_params(stored("SIMPLE_RADIAL", alone=True))).tolist() == [0, 4]


def test_a_photo_outside_the_map_is_taken_for_the_camera_of_its_device_or_size():
    scene = mapped(room(4, device="phone", focal_px=790.0))
    known = [replace(scene.calibrations[0], camera=to_camera(scene.intrinsics(0), "SIMPLE_RADIAL"))]
    assert likely_camera(known, Photo("a", "", *SIZE, device="phone", focal_px=790.0)) == known[0].camera
    assert likely_camera(known, Photo("a", "", *SIZE)) == known[0].camera
    assert likely_camera(known, Photo("a", "", *SIZE, device="other", focal_px=500.0)).params[0] == 500
    own = [replace(known[0], camera=Camera("SIMPLE_PINHOLE", (f, 500, 375)), alone=True) for f in (900, 700, 1000)]
    assert likely_camera([replace(known[0], images=0), *own], Photo("a", "", *SIZE)).params[0] == 900
