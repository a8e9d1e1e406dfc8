import numpy as np

from covimap.nodes.sfm.diagnostics.two_view import suspicion
from covimap.nodes.sfm.geometry.transforms import stepped
from covimap.nodes.sfm.scene.implied_tracks import gather_tracks
from tests.nodes.sfm.mapping.sites import Site

IMAGES = np.arange(12)


def test_a_pose_that_is_slightly_at_odds_with_its_pairs_is_suspect_though_no_match_is_contradicted():
    scene = (mapper := Site.street(12).mapped()).scene
    assert suspicion(mapper.diagnostics, IMAGES).max() < 1
    scene.set_poses(IMAGES[[5]], stepped(scene.arrays.pose[[5]], np.array([[0.002, 0, 0, 0, 0, 0]])))
    assert np.flatnonzero(suspicion(mapper.diagnostics, IMAGES) > 1).tolist() == [5]


def test_a_pose_that_slid_along_its_baselines_is_suspect_by_its_points_alone():
    site = Site.of_groups(
        {tuple(range(12)): 300}, path=[np.column_stack([np.eye(3), [-0.3 * n, 0, 0]]) for n in IMAGES]
    )
    scene = (mapper := site.mapped()).scene
    scene.set_poses(IMAGES[[5]], stepped(scene.arrays.pose[[5]], np.array([[0, 0, 0, 0.1, 0, 0]])))
    assert suspicion(mapper.diagnostics, IMAGES).argmax() == 5
    assert suspicion(mapper.diagnostics, IMAGES).max() > 1
    scene.forget_observations(IMAGES)
    assert suspicion(mapper.diagnostics, IMAGES).max() < 1


def test_the_evidence_is_the_tracks_of_the_matches_whatever_the_map_kept():
    site = Site.street(12)
    scene = site.mapper().scene
    seen = gather_tracks(scene, IMAGES[:11], [pair[:2] for pair in site.pairs()], 64, 1.0).problem.observations
    assert not scene.arrays.length.any()
    landmark = [site.landmarks[i][(site.xy[i] == xy).all(axis=1)][0] for i, xy in zip(seen.image, seen.xy, strict=True)]
    assert len(set(zip(seen.points, landmark, strict=True))) == len(set(landmark)) == len(seen.start) - 1
    assert np.bincount(seen.image).min() >= 40
    assert len(seen.image) < 0.7 * sum(map(len, site.xy[:11]))


def test_a_false_match_does_not_join_two_tracks_through_one_image():
    site = Site.of_groups({(0, 1, 2): 30})
    false = (2, 0, np.array([[0, 1]]))
    seen = gather_tracks(
        site.mapper([site.pair(1, 0), site.pair(2, 1), false]).scene, IMAGES[:3], [(2, 0), (1, 0), (2, 1)], 999, 1.0
    )
    assert seen.problem.observations.image.tolist() == [0, 1, 2] * 30
