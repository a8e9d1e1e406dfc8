import numpy as np
import pytest

from covimap.nodes.mapping.map.triangulation import filter_points, refit_points, triangulate
from tests.nodes.geometry.truth import cloud, pose_at
from tests.nodes.mapping.sites import Site, options
from tests.scenes import check_invariants

OPTIONS = options().triangulation
XYZ = cloud(40, (0, 15), (9, 11))


def site_at(*places):
    path = [pose_at([x, 0, 0]) for x in places]
    return Site(path, XYZ, np.ones((40, len(path)), bool), noise_px=0)


def lengths(scene):
    check_invariants(scene)
    return scene.arrays.length[scene.arrays.length > 0].tolist()


def positions(scene, image=0):
    return scene.arrays.xyz[scene.arrays.point[scene.observed(image)]]


@pytest.mark.parametrize(("baseline", "points"), [(0.2, 0), (0.35, 40)])
def test_a_point_needs_parallax(baseline, points):
    scene = site_at(0, baseline).mapped().scene
    np.testing.assert_allclose(positions(scene), XYZ[:points], atol=1e-3)


@pytest.mark.parametrize("shift", [(0, 12), (200, 0)], ids=["off the epipolar line", "behind the cameras"])
def test_a_false_match_gives_no_point(shift):
    site = site_at(0, 1)
    site.xy[1][:10] += shift
    np.testing.assert_allclose(positions(site.mapped().scene), XYZ[10:], atol=1e-3)


def test_a_point_goes_where_most_of_its_matches_agree():
    site = site_at(0, 1, 2, -3)
    site.xy[3][:, 0] += 60  # along the epipolar line, and with the widest angle
    scene = site.mapped().scene
    assert lengths(scene) == [3] * 40
    np.testing.assert_allclose(positions(scene), XYZ, atol=1e-3)


def test_matches_of_matches_give_the_parallax_that_neighbours_lack():
    site = site_at(0, 0.18, 0.36)
    assert lengths(site.mapped(pairs=site.pairs(reach=1)).scene) == [3] * 40


def test_a_new_pair_merges_the_tracks_that_one_position_suits():
    site = site_at(0, 1, 2, 3)
    site.xy[3][:10, 0] += 30
    scene = site.mapped(pairs=[site.pair(1, 0), site.pair(3, 2)]).scene
    scene.add_pair(*site.pair(2, 1))
    triangulate(scene, [2], OPTIONS)
    assert sorted(lengths(scene)) == [2] * 20 + [4] * 30


def test_a_short_track_whose_depth_is_off_takes_a_far_view_and_is_corrected():
    site = site_at(0, 0.4, 4)
    site.xy[1][:, 0] += 1.5  # which puts the point 13 pixels off in the far view
    scene = site.mapped([0, 1]).scene
    assert np.abs(positions(scene) - XYZ)[:, 2].min() > 0.3
    scene.register(2, 0, site.path[2])
    triangulate(scene, [2], OPTIONS)
    assert lengths(scene) == [3] * 40
    np.testing.assert_allclose(positions(scene), XYZ, atol=0.05)


def test_filtering_takes_far_observations_and_then_points_without_parallax():
    site = site_at(0, 0.1, 1, 2)
    scene = site.mapped().scene
    scene.set_poses(3, pose_at([2, 0.1, 0]))
    assert filter_points(scene, scene.points([0]), OPTIONS) == 40
    assert lengths(scene) == [3] * 40
    scene.set_poses(2, pose_at([1, 0.1, 0]))
    assert filter_points(scene, scene.points([0]), OPTIONS) == 120
    assert not lengths(scene)


def test_refitting_moves_points_to_the_cameras_as_they_stand():
    scene = site_at(0, 1, 2).mapped().scene
    scene.set_poses(np.arange(3), np.array([pose_at([x, 0.02, 0.1]) for x in range(3)]))
    refit_points(scene, scene.points([0]), 4.0)
    np.testing.assert_allclose(positions(scene) - XYZ, [(0, 0.02, 0.1)] * 40, atol=1e-3)
