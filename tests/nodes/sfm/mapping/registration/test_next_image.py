import numpy as np
import pytest

from covimap.nodes.sfm.mapping.registration import next_image
from covimap.nodes.sfm.scene.changes import Change
from tests.nodes.sfm.geometry.truth import is_near, pose_at
from tests.nodes.sfm.mapping.sites import Site

FIRST = 0, 1, 2


def registrar_of(mapper):
    registrar = mapper.registrar
    registrar.candidates.add(mapper.scene.pending)
    return registrar


@pytest.mark.parametrize(
    ("inliers", "outliers", "at_once", "at_a_pause"),
    [(60, 0, True, True), (59, 0, False, True), (50, 30, False, True), (15, 0, False, True), (14, 0, False, False)],
)
def test_an_image_with_few_inliers_waits_for_a_pause(inliers, outliers, at_once, at_a_pause):
    site = Site.of_groups({FIRST: 200, (*FIRST, 3): inliers + outliers})
    site.xy[3][:outliers] = np.roll(site.xy[3][:outliers], 1, axis=0)
    mapper = site.mapped(FIRST)
    mapper.advance()
    assert mapper.scene.pending == ({} if at_once else {3: "few_points"})
    mapper.grow(sure=False)
    assert mapper.scene.pending == ({} if at_a_pause else {3: "few_points"})
    assert not at_a_pause or site.error(mapper.scene) < 0.02


def test_a_frame_with_tracks_does_not_wait():
    mapper = Site.of_groups({FIRST: 200, (*FIRST, 3): 30}).mapped(FIRST, tracked={3: 30})
    mapper.advance()
    assert not mapper.scene.pending


def test_the_image_that_sees_most_of_the_map_goes_first():
    site = Site.of_groups({(*FIRST, 3): 70, (*FIRST, 4): 120, (*FIRST, 5): 90})
    registrar = registrar_of(site.mapped(FIRST))
    assert [registrar.register_next(sure=True) for _ in range(4)] == [4, 5, 3, None]


def test_an_image_sees_the_map_through_a_pending_neighbour():
    site = Site.of_groups({(*FIRST, 3, 4): 100})
    mapper = site.mapped(FIRST, site.pairs(reach=1))
    registrar = mapper.registrar
    registrar.candidates.take()
    registrar.candidates.add([4])
    assert registrar.register_next(sure=True) == 4
    assert is_near(mapper.scene.arrays.pose[4], site.path[4])


def test_a_waiting_image_registers_once_a_neighbour_has_made_its_points():
    site = Site.of_groups({(*FIRST, 3): 100, (2, 3, 4): 100})
    mapper = site.mapped(FIRST, [*site.pairs(FIRST), site.pair(4, 2)])
    mapper.advance()
    mapper.add_pairs([site.pair(3, 2), site.pair(4, 3)])
    mapper.advance()
    assert site.error(mapper.scene) < 0.02


def test_an_image_that_failed_is_tried_again_only_with_a_tenth_more_correspondences(monkeypatch):
    site = Site.of_groups({(*FIRST, 3): 200})
    site.xy[3] = np.roll(site.xy[3], 1, axis=0)
    mapper, tried, localise = site.mapped(FIRST, site.pairs(FIRST)), [], next_image.localise
    monkeypatch.setattr(next_image, "localise", lambda *given: tried.append(len(given[2].points)) or localise(*given))
    registrar = registrar_of(mapper)
    for other, matches in enumerate((100, 108, 115)):
        mapper.scene.add_pair(*site.pair(3, other, matches))
        registrar.candidates.add([3])
        assert registrar.register_next(sure=True) is None
    assert tried == [100, 115]
    assert mapper.scene.pending == {3: "no_pose"}
    mapper.scene.changes.record(Change.REFINED, [0])
    registrar.candidates.add([3])
    registrar.register_next(sure=True)
    assert tried == [100, 115, 115]


def test_of_two_poses_an_image_takes_the_one_beside_its_best_partner():
    """Two images of the twin offer 80 points each, and the true neighbour 100."""
    site = Site.of_groups({(0, 1, 4): 160, (2, 3, 4): 100})
    site.misplace(4, range(160), pose_at([-2.5, 1, 0]))
    twin = [(4, other, site.pair(4, other)[2][other::2]) for other in (0, 1)]
    mapper = site.mapped(range(4), [*site.pairs(range(4)), *twin, site.pair(4, 3)])
    assert registrar_of(mapper).register_next(sure=True) == 4
    assert is_near(mapper.scene.arrays.pose[4], site.path[4], 0.05, 0.3)


def test_an_image_joins_the_model_of_which_it_sees_most():
    site = Site.of_groups({(0, 1, 4): 70, (2, 3, 4): 100})
    mapper = site.mapped([0, 1])
    larger = site.add_model(mapper, [2, 3])
    registrar_of(mapper).register_next(sure=True)
    assert mapper.scene.model_of(4) == larger
