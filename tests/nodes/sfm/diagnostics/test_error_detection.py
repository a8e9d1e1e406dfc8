import numpy as np
import pytest

from covimap.nodes.sfm.geometry.transforms import Similarity
from tests.nodes.sfm.geometry.truth import cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site

PATH = [pose_at([x, 0, 0]) for x in (-1.5, -0.5, 0.5, 1.5)]
WITH_POINTS, WITHOUT_POINTS = {(0, 1, 2, 3): 100}, {(0, 1): 100, (2, 3): 100, (1, 2): 100}


def disagreeing(groups, shift, path=PATH, tied=0, xyz=None):
    """Images 2 and 3 stand off by `shift` when the pair of 1 and 2 comes, of whose matches `tied` share a track."""
    site = Site.of_groups(groups, path=path, xyz=xyz)
    mapper = site.mapped(pairs=[site.pair(1, 0), site.pair(3, 2)])
    scene = mapper.scene
    scene.move(scene.images(0)[2:], Similarity.between(pose_at([0, 0, 0]), pose_at(shift), 1.0))
    scene.add_pair(*site.pair(2, 1))
    scene.merge_tracks(*(features[:tied] for features in scene.matches(2, 1)))
    return [other for _, other in mapper.diagnostics.disagreeing([(2, 3), (2, 1)])]


@pytest.mark.parametrize("groups", [WITH_POINTS, WITHOUT_POINTS], ids=["with points", "without"])
@pytest.mark.parametrize(("shift", "expected"), [((0, 0, 0), []), ((0, 0.05, 0), []), ((0, 0.6, 0), [1])])
def test_an_image_off_its_epipolar_planes_disagrees(groups, shift, expected):
    assert disagreeing(groups, shift) == expected


def test_points_show_an_error_along_the_baseline_which_rays_cannot():
    assert disagreeing(WITH_POINTS, (0.6, 0, 0)) == [1]
    assert not disagreeing(WITHOUT_POINTS, (0.6, 0, 0))


@pytest.mark.parametrize(("tied", "expected"), [(15, [1]), (25, [])])
def test_a_pair_that_shares_enough_points_is_not_doubted(tied, expected):
    assert disagreeing(WITH_POINTS, (0, 0.6, 0), tied=tied) == expected


def test_images_at_one_place_have_no_baseline_to_be_judged_by():
    path = [PATH[0], PATH[1], pose_at([-0.41, 0, 0], [0, 0.1, 0]), PATH[3]]
    xyz = np.concatenate([cloud(200), cloud(100, distances=(2, 3))])
    assert not disagreeing(WITHOUT_POINTS, (-0.09, 0.001, 0), path, xyz=xyz)
