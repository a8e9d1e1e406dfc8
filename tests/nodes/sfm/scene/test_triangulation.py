import numpy as np
import pytest

from covimap.nodes.sfm.scene.triangulation import filter_points, refit_points, triangulate
from tests.nodes.sfm.geometry.truth import cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site, options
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


@pytest.mark.parametrize("places", [(0, 1, 2, -3), (0, -3, 1, 2)])
def test_a_point_goes_where_most_of_its_matches_agree(places):
    site = site_at(*places)
    site.xy[places.index(-3)][:, 0] += 60  # along the epipolar line, and with the widest angle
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


def posed(site, pairs=None):
    """All images in one model, without points."""
    scene = site.mapper(pairs).scene
    model = scene.new_model()
    for image, pose in enumerate(site.path):
        scene.register(image, model, pose)
    return scene


def test_one_image_gathers_whole_tracks_and_fits_their_points_to_all_views():
    site = site_at(0, 1, 2, 3)
    for image, shift in enumerate((1, -1, -1, 1)):  # the outer pair alone would put every point a pixel off
        site.xy[image][:, 1] += shift
    scene = posed(site, [site.pair(1, 0), site.pair(2, 1), site.pair(3, 1)])
    triangulate(scene, [0], OPTIONS)
    assert lengths(scene) == [4] * 40
    np.testing.assert_allclose(positions(scene), XYZ, atol=3e-3)


def test_a_track_stays_within_its_model():
    site = site_at(0, 1, 2, 3)
    mapper = site.mapped([0, 1])
    site.add_model(mapper, [2, 3])
    assert lengths(mapper.scene) == [2] * 80


@pytest.mark.parametrize("source", [0, 2], ids=["a new point", "an old point"])
def test_a_track_takes_one_of_two_features_at_one_place(source):
    site = site_at(0, 1, 2)
    site.xy[2], site.landmarks[2] = np.tile(site.xy[2], (2, 1)), np.tile(site.landmarks[2], 2)
    rows = np.column_stack([np.arange(40)] * 2)
    scene = posed(site, [(1, 0, rows)])
    triangulate(scene, [0] if source else [], OPTIONS)
    scene.add_pair(2, 0, rows)
    scene.add_pair(2, 1, rows + np.array([40, 0]))
    triangulate(scene, [source], OPTIONS)
    assert lengths(scene) == [3] * 40


@pytest.mark.parametrize("has_point", [False, True])
def test_a_long_track_stays_in_place_and_takes_only_what_fits_it(has_point):
    site = site_at(*range(7))
    site.xy[5 + has_point][:10, 0] += 10
    scene = site.mapped(pairs=site.pairs(range(5)) + has_point * [site.pair(6, 5)]).scene
    scene.add_pair(*site.pair(5, 4))
    triangulate(scene, [5], OPTIONS)
    assert sorted(lengths(scene)) == ([2] * 10 + [5] * 10 + [7] * 30 if has_point else [5] * 10 + [6] * 30)
    np.testing.assert_allclose(positions(scene), XYZ, atol=1e-3)
