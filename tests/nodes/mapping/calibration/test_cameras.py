"""Photos with a known lens go in, and the mapper must end with that lens."""

import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.geometry.cameras.layout import CX, CY, FOCAL
from covimap.nodes.geometry.cameras.models import with_focal
from covimap.nodes.mapping.mapper import Mapper
from covimap.tools.synthetic.paths import orbit
from tests.nodes.geometry.truth import PINHOLE, cloud
from tests.nodes.mapping.sites import Site, options

EXIF = {"device": "phone", "focal_px": 800.0}


def round_an_object(count, lens=PINHOLE, **declared):
    """From as far as makes it fill the picture."""
    distance = lens[FOCAL] / 80
    site = Site(orbit(count, distance, 0.3 * distance, degrees=14 * count), cloud(300, (0, 180), (1, 3.5)), lens=lens)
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
    assert [mapper.scene.lens(image)[FOCAL] for image in range(3)] == pytest.approx([focal_px] * 3, rel=0.06)


@pytest.mark.parametrize("declared", [{}, EXIF], ids=["unknown", "exif"])
@pytest.mark.parametrize(("factor", "first_matches"), [(1.5, None), (1.06, 40)], ids=["at once", "when refined"])
def test_a_zoomed_photo_gets_its_own_focal_length(declared, factor, first_matches):
    site = round_an_object(7, **declared)
    zoom(site, 6, factor)
    mapper = site.mapper(site.pairs(range(6)))
    mapper.settle()
    mapper.add_pairs([site.pair(6, 5, first_matches)])
    mapper.settle()
    assert mapper.scene.lens(0)[FOCAL] == pytest.approx(800, rel=0.005)
    assert mapper.scene.lens(6)[FOCAL] == pytest.approx(800 * factor, rel=0.01)


def test_a_photo_with_a_camera_of_its_own_returns_to_its_group_if_the_two_agree():
    mapper = round_an_object(6, **EXIF).mapped()
    scene = mapper.scene
    scene.assign_camera(4, scene.add_camera(replace(scene.calibration(4), alone=True), scene.lens(4).copy()))
    mapper.settle()
    assert len(set(scene.arrays.camera[:6])) == 1


@pytest.mark.parametrize(
    ("count", "declared", "tracked", "off_px", "found"),
    [(10, {}, 0, 6, True), (5, {}, 0, 6, False), (10, {}, 1, 6, False), (7, {"cropped": True}, 0, 60, True)],
    ids=["many photos", "few photos", "video", "crop"],
)
def test_the_principal_point_moves_for_many_photos_and_for_crops(count, declared, tracked, off_px, found):
    lens = PINHOLE.copy()
    lens[CY] += off_px
    mapper = round_an_object(count, lens, **EXIF, **declared).mapper(tracked=dict.fromkeys(range(count), tracked))
    mapper.settle()
    assert not mapper.scene.pending
    assert mapper.scene.lens(0)[CY] == (pytest.approx(lens[CY], abs=0.3 * off_px) if found else 375)


def test_photos_share_a_camera_by_device_and_size_in_the_sensors_frame():
    site, mapper = round_an_object(1, **EXIF), Mapper(options())
    on_its_side = {"width": 750, "height": 1000, "turns": 1}
    changes = [{}, on_its_side, {"device": "other"}, {"width": 900}, {"turns": 2}, {"cropped": True}, {"device": ""}]
    for image, change in enumerate(changes * 2):
        mapper.add_image(image, replace(site.photo(0), **change), site.keypoints(0))
    np.testing.assert_array_equal(mapper.scene.arrays.camera[:14], [0, 0, 1, 2, 3, 4, 5] * 2)
