import pytest

from covimap.nodes.sfm.mapping.registration.two_view import shows_depth
from tests.nodes.sfm.geometry.truth import cloud, plane, pose_at
from tests.nodes.sfm.mapping.sites import Site

DEEP, FLAT = cloud(300, (0, 28), (5, 15)), plane(300)


def pair_shows_depth(xyz, baseline, skew_px, stretched_px=0):
    path = [
        pose_at([0, 0, 0]),
        pose_at([baseline, 0, 0], [0, 0.1 * (not baseline), 0]),
        pose_at([0, 0, 0]),
        pose_at([0, 0, 0]),
    ]
    site = Site.of_groups({(0, 1, 2, 3): 300}, path=path, xyz=xyz)
    site.xy[1][:, 1] += stretched_px * (site.xy[1][:, 1] / 750 - 0.5)
    mapper = site.mapper()
    return shows_depth(mapper.scene, 0, 1, skew_px, mapper.options)


@pytest.mark.parametrize(("baseline", "expected"), [(0, False), (0.3, True)])
@pytest.mark.parametrize("xyz", [DEEP, FLAT], ids=["deep", "flat"])
def test_photos_show_depth_unless_the_camera_only_turned(xyz, baseline, expected):
    assert pair_shows_depth(xyz, baseline, {}) == expected


@pytest.mark.parametrize("skew_px", [{1: 40.0}, {2: 40.0, 3: 40.0}], ids=["its own", "its neighbours'"])
def test_the_skew_of_a_rolling_shutter_is_not_taken_for_depth(skew_px):
    assert pair_shows_depth(DEEP, 0, {}, stretched_px=40)
    assert not pair_shows_depth(DEEP, 0, skew_px, stretched_px=40)


@pytest.mark.parametrize(
    ("xyz", "baseline", "skew_px", "expected"),
    [
        (DEEP, 0.3, 3.0, True),
        (DEEP, 0.3, 40.0, False),
        (DEEP, 1.5, 100.0, True),
        (FLAT, 1, 5.0, False),
        (FLAT, 3, 5.0, True),
    ],
)
def test_frames_need_more_relief_or_more_parallax_than_their_skew_could_fake(xyz, baseline, skew_px, expected):
    assert pair_shows_depth(xyz, baseline, dict.fromkeys(range(4), skew_px)) == expected
