import numpy as np
import pytest

from covimap.nodes.sfm.geometry.transforms import Similarity, centres, stepped
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window, window_around
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import gather
from covimap.nodes.sfm.scene.triangulation import triangulate
from tests.nodes.sfm.geometry.truth import SIMILARITY, cloud
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants

SITE = Site.street(12)
DENSE = Site.of_groups({tuple(range(8)): 200}, step=0.5)


def shake(scene, images):
    steps = np.random.default_rng(0).normal(0, [0.001] * 3 + [0.02] * 3, (len(images), 6))
    scene.set_poses(ids(images), stepped(scene.arrays.pose[ids(images)], steps))


def median_error(scene, image):
    return np.median(scene.errors(scene.observed(image)))


def test_a_window_moves_the_keyframes_nearest_in_view_and_no_others():
    mapper = SITE.mapped()
    scene = mapper.scene
    scene.set_keyframes([5], False)
    window = window_around(scene, 6, 3)
    assert window[:2].tolist() == [6, 7] and window[2] in (4, 8)
    shake(scene, window)
    adjust_window(scene, window, mapper.options)
    assert SITE.error(scene) < 0.003
    assert set(np.flatnonzero((scene.arrays.pose[:12] != SITE.path).any(axis=(1, 2)))) == set(window)


def test_an_adjustment_drops_observations_that_it_leaves_far_off():
    for adjust in (lambda m: adjust_window(m.scene, ids([3, 4]), m.options), lambda m: m.adjuster.adjust(0)):
        mapper = DENSE.mapped()
        mapper.scene.arrays.xy[mapper.scene.observed(3)[:10]] += 20
        adjust(mapper)
        assert len(mapper.scene.observed(3)) == 190


def test_an_adjustment_takes_the_longest_tracks_of_every_part_of_the_picture():
    crowded, apart = cloud(600, (0, 2)) + np.array([1.5, 1, 0]), cloud(10, (0, 2)) - np.array([2, 1, 0])
    site = Site.of_groups({(0, 1, 2): 300, (0, 1, 2, 3): 300, (0, 1): 10}, 0.6, xyz=np.concatenate([crowded, apart]))
    scene = site.mapped().scene
    lengths = scene.arrays.length[gather(scene, ids([0]), 16 * 20, 1.0).points]
    assert np.bincount(lengths)[2:4].tolist() == [10, 0]
    assert 20 <= np.count_nonzero(lengths == 4) <= 60


@pytest.mark.parametrize("window", [False, True])
def test_points_and_redundant_frames_that_were_left_out_follow_the_solution(window):
    mapper = SITE.mapped(adjustment={"points_per_image": 48})
    scene = mapper.scene
    scene.set_keyframes([] if window else [3, 8], False)
    shake(scene, range(12))
    scene.set_points(points := scene.points(range(12)), scene.arrays.xyz[points] + (0, 0.1, 0))
    scene.set_points(points[::2], scene.arrays.xyz[points[::2]] - (0, 0.2, 0))
    observations = scene.arrays.length.sum()
    if window:
        adjust_window(scene, ids(range(12)), mapper.options)
    else:
        mapper.adjuster.adjust(0)
    assert SITE.error(scene) < 0.01
    assert max(median_error(scene, image) for image in range(12)) < 0.5
    assert scene.arrays.length.sum() > 0.98 * observations


def test_settled_images_keep_the_frame_in_place():
    mapper = SITE.mapped()
    mapper.scene.settled = 6
    for image in range(6, 12):
        mapper.scene.set_poses(image, stepped(SITE.path[[image]], np.array([[0, 0, 0, 0.01 * image, 0, 0]]))[0])
    mapper.adjuster.adjust(0, thorough=True)
    np.testing.assert_allclose(centres(mapper.scene.arrays.pose[:6]), centres(SITE.path[:6]), atol=0.005)


@pytest.mark.parametrize(
    ("redundant", "thorough", "taking_part"), [(4, True, True), (5, True, False), (4, False, False)]
)
def test_a_thorough_adjustment_takes_in_redundant_frames_if_they_are_at_most_half(redundant, thorough, taking_part):
    """Only what a frame that takes part has measured can move the keyframes."""
    poses = []
    for shift in (0, 0.5):
        mapper = DENSE.mapped()
        mapper.scene.set_keyframes(range(8 - redundant, 8), False)
        mapper.scene.arrays.xy[mapper.scene.observed(7)[::2]] += shift
        mapper.adjuster.adjust(0, thorough=thorough)
        assert mapper.scene.arrays.keyframe.sum() == 8 - redundant
        poses.append(mapper.scene.arrays.pose[:3])
    assert (np.abs(poses[0] - poses[1]).max() > 1e-6) == taking_part


def test_redundant_frames_that_lost_their_cover_are_adjusted_as_keyframes():
    mapper = SITE.mapped()
    mapper.scene.set_keyframes(range(3, 12), False)
    shake(mapper.scene, range(6, 12))
    mapper.adjuster.adjust(0)
    assert SITE.error(mapper.scene) < 0.01
    assert 3 < mapper.scene.arrays.keyframe.sum() < 12


def test_what_arrived_during_an_adjustment_is_carried_along():
    """From image 6 on the map is a tenth too large. The adjustment knows only the images below 12."""
    site = Site.street(22)
    mapper = site.mapped(range(12), adjustment={"global_iterations": 50})
    scene, drift = mapper.scene, Similarity.between(site.path[6], site.path[6], 1.1)
    scene.move(ids(range(6, 12)), drift[None][[0] * 6])
    mapper.adjuster.start(0)
    for image in range(12, 22):
        scene.register(image, 0, drift.poses(site.path[image]))
    triangulate(scene, range(12, 22), mapper.options.triangulation)
    assert site.error(scene) > 0.1
    assert mapper.background.collect(wait=True)
    assert site.error(scene) < 0.02


@pytest.mark.parametrize(
    ("meanwhile", "kept"),
    [
        (lambda m: triangulate(m.scene, [3], m.options.triangulation), True),
        (lambda m: m.scene.unregister(3), False),
        (lambda m: m.scene.dissolve(0), False),
        (lambda m: m.scene.split_model(ids([6, 7])), False),
        (lambda m: m.scene.join_models(0, 1, SIMILARITY.inverse()), False),
        (lambda m: m.adjuster.adjust(0), False),
        (lambda m: m.adjuster.adjust(1), True),
    ],
)
def test_a_snapshot_is_dropped_if_its_model_was_disturbed(meanwhile, kept):
    mapper = SITE.mapped(range(8))
    SITE.add_model(mapper, range(8, 12), SIMILARITY)
    mapper.adjuster.start(0)
    meanwhile(mapper)
    assert mapper.background.collect(wait=True) == kept
    check_invariants(mapper.scene)


@pytest.mark.parametrize("background_from_images", [1, 40])
@pytest.mark.parametrize(("adjusted_at", "due"), [(10, True), (11, False)])
def test_a_model_is_adjusted_each_time_that_it_has_grown_by_a_fifth(adjusted_at, due, background_from_images):
    mapper = SITE.mapped(adjustment={"background_from_images": background_from_images})
    mapper.scene.update_model(0, adjusted_at=adjusted_at)
    mapper.adjuster.adjust_if_due(11)
    assert mapper.background.collect(wait=True) == (due and background_from_images == 1)
    assert mapper.scene.models[0].adjusted_at == (12 if due else adjusted_at)


def test_a_model_that_is_due_waits_for_the_background():
    mapper = SITE.mapped(range(8), adjustment={"background_from_images": 1})
    SITE.add_model(mapper, range(8, 12))
    mapper.adjuster.start(0)
    mapper.adjuster.adjust_if_due(11)
    assert mapper.background.collect(wait=True)
    assert mapper.scene.models[1].adjusted_at == 0


def test_between_global_adjustments_a_few_changes_are_adjusted_with_their_neighbours_alone():
    site = Site.street(20, step=2.5)
    mapper = site.mapped(pairs=site.pairs(reach=2), adjustment={"region_every_images": 2})
    scene = mapper.scene
    scene.update_model(0, adjusted_at=19)
    shake(scene, [18, 19])
    scene.changes.cursor("adjustment").take(range(19))
    mapper.adjuster.adjust_if_due(19)
    assert site.error(scene) > 0.005
    scene.changes.record(Change.CONNECTED, [18])
    mapper.adjuster.adjust_if_due(19)
    assert site.error(scene) < 0.003
    np.testing.assert_array_equal(scene.arrays.pose[:14], site.path[:14])
    assert scene.models[0].adjusted_at == 19


def test_a_thorough_adjustment_takes_more_points():
    errors = []
    for thorough in (False, True):
        mapper = SITE.mapped(adjustment={"points_per_image": 16})
        mapper.adjuster.adjust(0, thorough=thorough)
        errors.append(SITE.error(mapper.scene))
    assert errors[1] < errors[0] / 1.5


@pytest.mark.parametrize("snapshot_out", [False, True])
def test_an_adjustment_offers_unused_slots_again_unless_a_snapshot_may_name_them(snapshot_out):
    mapper = SITE.mapped(range(8))
    SITE.add_model(mapper, range(8, 12))
    if snapshot_out:
        mapper.adjuster.start(0)
    for image in range(4):
        mapper.scene.unregister(image)
    mapper.adjuster.adjust(1)
    assert (mapper.scene.arrays.slots[1] == 0) == snapshot_out


def test_a_few_points_that_move_far_leave_the_images_their_unit():
    """Poses of undescribed frames are stored in that unit."""
    mapper = DENSE.mapped()
    scene = mapper.scene
    strays = scene.points(range(8))[::10]
    scene.set_points(strays, 1.5 * scene.arrays.xyz[strays])
    mapper.adjuster.adjust(0)
    np.testing.assert_allclose(scene.arrays.scale[:8], 1, rtol=0.01)
