"""What the mapper makes of the matches and keypoints that a second try brings."""

import numpy as np
import pytest

from covimap.protocol.features import take
from tests.nodes.sfm.geometry.truth import SIMILARITY
from tests.nodes.sfm.mapping.sites import Site, Video
from tests.scenes import check_invariants

SITE = Site.street(12, per_metre=30)


def test_added_features_leave_tracks_and_matches_as_they_were():
    mapper = SITE.mapped()
    scene = mapper.scene

    def rows():
        a = scene.arrays
        points = {i: a.point[a.first[i] : scene.first_added(i)].tolist() for i in scene.pairs}
        return points, {
            (i, j): (scene.matches(i, j)[0] - a.first[i]).tolist() for i in scene.pairs for j in scene.pairs[i]
        }

    before = rows()
    for image in [3, 4, 3, *range(12)]:  # often enough for the gaps to be closed
        mapper.add_features(image, SITE.photo(image), take(SITE.keypoints(image), slice(5)))
        check_invariants(scene)
        assert rows() == before
    assert np.array_equal(scene.arrays.xy[scene.first_added(3) : scene.arrays.end[3]], np.tile(SITE.xy[3][:5], (3, 1)))


def test_added_features_are_not_taken_for_tracked_points():
    video = Video(Site.street(13, step=0.5), every=2).play(range(12))
    for image in range(6):
        video.pipeline.mapper.add_features(image, SITE.photo(image), SITE.keypoints(image))
    assert video.scene.is_tracked(5, 4)
    video.play([12])
    assert len(video.poses()) == 13 and video.error() < 0.02


def test_two_models_join_by_a_pair_that_has_grown():
    mapper = SITE.mapper([*SITE.pairs(range(6)), *SITE.pairs(range(6, 12)), SITE.pair(6, 5, at_most=6)])
    SITE.add_model(mapper, range(6))
    SITE.add_model(mapper, range(6, 12), SIMILARITY)
    mapper.settle()
    assert len(mapper.scene.models) == 2
    kept = mapper.scene.model_of(0)
    mapper.replace_pair(*SITE.pair(6, 5))
    mapper.settle()
    assert SITE.error(mapper.scene) < 0.02 and list(mapper.scene.models) == [kept]
    assert not mapper.scene.changes.cursor("re-matching").images


@pytest.mark.parametrize(("pair", "moves"), [((6, 5), True), ((3, 2), False), ((11, 10), False)])
def test_a_model_is_refined_again_only_where_few_points_held_the_pair(pair, moves):
    """Few tie 6 to 5, many tie 3 to 2, and 11 has too few matches for a pose."""
    pairs = [*SITE.pairs(range(6)), *SITE.pairs(range(6, 11)), SITE.pair(6, 5, at_most=30), SITE.pair(6, 4, at_most=30)]
    mapper = SITE.mapped(range(11), pairs)
    mapper.settle()
    before = mapper.scene.arrays.pose[:11].copy()
    mapper.replace_pair(*SITE.pair(*pair, at_most=10 if 11 in pair else None))
    mapper.settle()
    assert mapper.scene.pending.keys() == {11}
    assert np.array_equal(mapper.scene.arrays.pose[:11], before) != moves


def test_a_small_model_that_stood_on_few_matches_is_solved_afresh():
    mapper = SITE.mapper([SITE.pair(n + 1, n, at_most=30) for n in range(5)])
    SITE.add_model(mapper, range(6))
    mapper.scene.move(np.arange(3, 6), SIMILARITY)
    for first, second, matches in SITE.pairs(range(6)):
        mapper.replace_pair(first, second, matches)
    mapper.settle()
    assert SITE.error(mapper.scene, range(6)) < 0.02


def test_a_model_that_gets_new_matches_keeps_its_frame():
    mapper = SITE.mapper([SITE.pair(n + 1, n, at_most=100) for n in range(5)])
    SITE.add_model(mapper, range(6), SIMILARITY)
    for first, second, matches in SITE.pairs(range(8)):
        mapper.replace_pair(first, second, matches)
    mapper.settle()
    assert np.allclose(mapper.scene.arrays.pose[:8], SIMILARITY.poses(SITE.path[:8]), atol=0.05)
