"""Photos with a known lens go in, and the mapper must end with that lens."""

import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, FOCAL
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window
from covimap.nodes.sfm.mapping.calibration.adoption import give_own_camera
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site, options

EXIF = {"device": "phone", "focal_px": 800.0}


def round_an_object(count, intrinsics=PINHOLE, **declared):
    """From as far as makes it fill the picture."""
    distance = intrinsics[FOCAL] / 80
    site = Site(
        orbit(count, distance, 0.3 * distance, degrees=14 * count),
        cloud(300, (0, 180), (1, 3.5)),
        intrinsics=intrinsics,
    )
    site.declared = declared
    return site


def zoom(site, image, factor):
    site.xy[image][:] = (site.xy[image] - PINHOLE[[CX, CY]]) * factor + PINHOLE[[CX, CY]]


@pytest.mark.parametrize("focal_px", [350, 800, 3500])
def test_the_first_three_photos_of_an_unknown_camera_give_its_focal_length(focal_px):
    site = round_an_object(3, with_focal(PINHOLE, focal_px))
    mapper = site.mapper()
    mapper.advance()
    assert site.error(mapper.scene) < 0.02
    assert [mapper.scene.intrinsics(image)[FOCAL] for image in range(3)] == pytest.approx([focal_px] * 3, rel=0.06)


@pytest.mark.parametrize(
    ("photos", "readings"),
    [(3, (1600.0, 800.0)), (3, (400.0, 800.0)), (3, (800.0, 1600.0)), (7, (871.0, 800.0)), (7, (800.0, 735.0))],
)
def test_the_matches_choose_among_the_readings_of_exif(photos, readings):
    mapper = round_an_object(photos, device="phone", focal_px=readings[0], other_focals_px=readings[1:]).mapper()
    mapper.settle()
    calibration = mapper.scene.calibration(0)
    assert (calibration.prior_focal_px, calibration.extras) == (800, ())
    assert mapper.scene.intrinsics(0)[FOCAL] == pytest.approx(800, rel=0.005)


@pytest.mark.parametrize("declared", [{}, EXIF], ids=["unknown", "exif"])
@pytest.mark.parametrize(("factor", "first_matches"), [(1.5, None), (1.06, 40)], ids=["at once", "when refined"])
def test_a_zoomed_photo_gets_its_own_focal_length(declared, factor, first_matches):
    site = round_an_object(7, **declared)
    zoom(site, 6, factor)
    mapper = site.mapper(site.pairs(range(6)))
    mapper.settle()
    mapper.add_pairs([site.pair(6, 5, first_matches)])
    mapper.settle()
    assert mapper.scene.intrinsics(0)[FOCAL] == pytest.approx(800, rel=0.005)
    assert mapper.scene.intrinsics(6)[FOCAL] == pytest.approx(800 * factor, rel=0.01)


def test_a_photo_with_a_camera_of_its_own_returns_to_its_group_if_the_two_agree():
    mapper = round_an_object(6, **EXIF).mapped()
    scene = mapper.scene
    give_own_camera(scene, 4, ("focal",), scene.intrinsics(4))
    assert len(set(scene.arrays.camera[:6])) == 2
    mapper.settle()
    assert len(set(scene.arrays.camera[:6])) == 1


@pytest.mark.parametrize(
    ("count", "declared", "tracked", "off_px", "found"),
    [(10, {}, 0, 1, True), (5, {}, 0, 1, False), (10, {}, 1, 1, False), (7, {"cropped": True}, 0, 60, True)],
    ids=["many photos", "few photos", "video", "crop"],
)
def test_the_principal_point_moves_for_many_photos_and_for_crops(count, declared, tracked, off_px, found):
    intrinsics = PINHOLE.copy()
    intrinsics[CY] += off_px
    mapper = round_an_object(count, intrinsics, **EXIF, **declared).mapper(tracked=dict.fromkeys(range(count), tracked))
    mapper.settle()
    assert not mapper.scene.pending
    assert mapper.scene.intrinsics(0)[CY] == (pytest.approx(intrinsics[CY], abs=0.3 * off_px) if found else 375)


def test_photos_share_a_camera_by_device_and_size_in_the_sensors_frame():
    site, mapper = round_an_object(1, **EXIF), Mapper(options())
    on_its_side = {"width": 750, "height": 1000, "turns": 1}
    changes = [{}, on_its_side, {"device": "other"}, {"width": 900}, {"turns": 2}, {"cropped": True}, {"device": ""}]
    for image, change in enumerate(changes * 2):
        mapper.add_image(image, replace(site.photo(0), **change), site.keypoints(0))
    np.testing.assert_array_equal(mapper.scene.arrays.camera[:14], [0, 0, 1, 2, 3, 4, 5] * 2)


@pytest.mark.parametrize("device", ["", "other"], ids=["of the same size", "of another device"])
def test_a_photo_with_another_focal_length_registers_with_it(device):
    site = round_an_object(6)
    zoom(site, 5, 1.5)
    mapper = Mapper(options())
    for image in range(6):
        mapper.add_image(image, replace(site.photo(image), device=device * (image == 5)), site.keypoints(image))
    mapper.add_pairs(site.pairs(range(5)))
    mapper.settle()
    mapper.add_pairs([site.pair(5, 4)])
    mapper.advance()
    assert mapper.scene.intrinsics(5)[FOCAL] == pytest.approx(1200, rel=0.01)
    assert len(mapper.scene.observed(5)) > 200


def test_exif_holds_a_focal_length_of_which_the_motion_says_nothing():
    site = Site.of_groups({tuple(range(5)): 200}, path=[pose_at([n - 2, 0, 0]) for n in range(5)])
    site.declared = EXIF
    mapper = site.mapped()
    mapper.scene.arrays.intrinsics[0, FOCAL] = 803
    mapper.settle()
    assert mapper.scene.intrinsics(0)[FOCAL] == pytest.approx(800, abs=1)


@pytest.mark.parametrize(
    ("adjust", "calibrates"),
    [
        (lambda m: m.adjuster.adjust(0), True),
        (lambda m: m.adjuster.adjust(1), False),
        (lambda m: adjust_window(m.scene, np.arange(4), m.options), False),
    ],
    ids=["the largest model", "a smaller model", "a window"],
)
def test_only_the_model_with_most_of_a_cameras_images_calibrates_it(adjust, calibrates):
    site = round_an_object(14, device="phone", focal_px=805.0)
    mapper = site.mapped(range(6))
    site.add_model(mapper, range(6, 10))
    site.add_model(mapper, range(10, 14))
    adjust(mapper)
    assert mapper.scene.intrinsics(0)[FOCAL] == (pytest.approx(800, abs=2) if calibrates else 805)
