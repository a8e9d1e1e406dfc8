"""Models that no adjustment gets out of heal, and sound ones are left alone."""

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.estimators.relative_pose import estimate_relative_poses
from covimap.nodes.sfm.geometry.transforms import Similarity, angle_deg, centres
from covimap.nodes.sfm.mapping.calibration.adoption import give_own_camera
from covimap.nodes.sfm.mapping.registration.two_view import matched_bearings
from covimap.nodes.sfm.mapping.repair import reestimation, replacement
from covimap.nodes.sfm.mapping.repair.repair import Edit
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.protocol.store import reading
from covimap.protocol.tables import MAPPER, PLACEMENTS
from covimap.tools.synthetic.paths import look_at
from tests.nodes.sfm.geometry.truth import pose_at
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants
from tests.support import covimap


def review_next(mapper):
    return mapper.editor.run("diagnosis", [], mapper.repairs[-1].check_changes(paused=True))


def settled(mapper):
    mapper.settle()
    check_invariants(mapper.scene)
    return mapper.scene


def begun_from_a_planes_false_pose(enabled):
    random = np.random.default_rng(0)
    xyz = np.column_stack([random.uniform(-9, 9, 900), random.uniform(-6, 6, 900), np.full(900, 10.0)])
    site = Site([pose_at([0.25 * n, 0.05 * np.sin(n), 0.25 * n]) for n in range(8)], xyz, noise_px=0.4)
    mapper = site.mapper(review={"enabled": enabled})
    scene, model = mapper.scene, mapper.scene.new_model()
    rivals = estimate_relative_poses(*matched_bearings(scene, 0, 3))
    scene.register(0, model, np.eye(3, 4))
    scene.register(3, model, max(rivals, key=lambda pose: angle_deg(pose.second_from_first[:, :3])).second_from_first)
    triangulate(scene, [0], mapper.options.triangulation)
    return site, settled(mapper)


def test_a_model_begun_from_the_wrong_one_of_a_planes_two_poses_heals():
    site, stuck = begun_from_a_planes_false_pose(enabled=False)
    assert angle_deg(stuck.arrays.pose[0, :, :3] @ stuck.arrays.pose[7, :, :3].T) > 3, "the true path does not turn"
    site, healed = begun_from_a_planes_false_pose(enabled=True)
    assert angle_deg(healed.arrays.pose[0, :, :3] @ healed.arrays.pose[7, :, :3].T) < 0.2
    assert site.error(healed) < 0.01


def with_the_scale_halved(count, link, registered=None):
    """A settled model whose images after `link` are half as far from that one as they should be."""
    site = Site.street(count, step=2.5, depths=(9, 11))
    mapper = site.mapper([pair for pair in site.pairs() if not pair[1] < link < pair[0]], loops={"enabled": False})
    scene, model, hinge = mapper.scene, mapper.scene.new_model(), centres(site.path[link])
    halved = Similarity(np.asarray(0.5), np.eye(3), hinge / 2)
    for image, pose in enumerate(site.path[:registered]):
        scene.register(image, model, pose if image <= link else halved.poses(pose))
    triangulate(scene, range(registered or count), mapper.options.triangulation)
    scene.update_model(model, adjusted_at=count, refined=True)
    scene.settled = 0 if registered else count
    return site, mapper


@pytest.mark.parametrize(("count", "link"), [(16, 10), (16, 4), (100, 70), (100, 25)])
def test_a_scale_that_slipped_at_one_link_heals_in_the_frame_of_the_larger_part(count, link):
    site, mapper = with_the_scale_halved(count, link)
    larger = np.arange(link) if 2 * link > count else np.arange(link + 1, count)
    before = centres(mapper.scene.arrays.pose[larger])
    assert site.error(mapper.scene) > 1
    scene = settled(mapper)
    assert mapper.events["rebuilds"] == 1
    assert site.error(scene) < 0.001 * 2.5 * count
    assert np.abs(centres(scene.arrays.pose[larger]) - before).max() < 0.01 * np.ptp(before)


def test_a_rebuild_that_contradicts_more_matches_is_undone(monkeypatch):
    _, mapper = with_the_scale_halved(100, 70)
    before, move = mapper.scene.arrays.pose.copy(), replacement._move

    def move_badly(scene, part, *others):
        moved = move(scene, part, *others)
        scene.move(part.images[::3], Similarity(np.asarray(1.0), np.eye(3), np.array([0.8, 0, 0])))
        return moved

    monkeypatch.setattr(replacement, "_move", move_badly)
    monkeypatch.setattr(mapper.adjuster, "adjust", lambda *_, **__: None)
    np.testing.assert_array_equal(settled(mapper).arrays.pose, before)


def test_a_sound_model_is_reviewed_once_and_stays_as_it_is(monkeypatch):
    asked, choose = [], reestimation.choose
    monkeypatch.setattr(reestimation, "choose", lambda *given: asked.append(1) or choose(*given))
    mapper = Site.street(12).mapped()
    mapper.scene.update_model(0, adjusted_at=12, refined=True)
    before = mapper.scene.arrays.pose.copy()
    settled(mapper)
    np.testing.assert_array_equal(settled(mapper).arrays.pose, before)
    assert len(asked) == 1


def test_a_model_without_a_point_of_three_views_gives_a_review_no_evidence_and_is_left_alone():
    """Without tracks any camera fits, so the one with the fewest parameters would win."""
    site = Site.of_groups({(0, 1): 100, (1, 2): 100, (0, 2): 100})
    site.declared = {}
    mapper = site.mapped()
    scene = mapper.scene
    give_own_camera(scene, 2, ("focal",), with_focal(scene.intrinsics(2), 1001))
    scene.update_model(0, adjusted_at=3, refined=True)
    before = scene.arrays.pose.copy()
    np.testing.assert_array_equal(settled(mapper).arrays.pose, before)
    assert scene.calibration(2).own == ("focal",)


def test_the_work_of_a_review_does_not_grow_with_the_model(monkeypatch):
    sizes, choose = [], reestimation.choose
    monkeypatch.setattr(reestimation, "choose", lambda p, *rest: sizes.append(len(p.tracks.pose)) or choose(p, *rest))
    settled(with_the_scale_halved(200, 120)[1])
    assert 0 < sum(sizes) <= 64


def turning_on_the_spot(sway):
    """A walk along one wall of a room, a half turn that moves the camera by `sway`, and a walk along the other."""
    random = np.random.default_rng(1)
    xyz = random.uniform((-25, -4, -12), (12, 4, 12), (9000, 3))
    xyz = xyz[(np.abs(xyz[:, 2]) > 8) | (xyz[:, 0] > 8)]
    path = [look_at(np.array([x, 0.1 * np.sin(x), 0]), np.array([x, 0, 10])) for x in np.arange(-12, 0, 1.5)]
    for angle in np.linspace(0, np.pi, 13):
        ahead = np.array([np.sin(angle), 0, np.cos(angle)])
        path.append(look_at(sway * ahead, 10 * ahead))
    path += [look_at(np.array([x, 0.1 * np.sin(x), 0]), np.array([x, 0, -10])) for x in np.arange(-1.5, -13, -1.5)]
    site = Site(path, xyz, noise_px=0.5)
    mapper = site.mapper(pairs=[])
    for image in range(len(path)):
        mapper.add_pairs(pair for pair in site.pairs(range(max(0, image - 4), image + 1)) if pair[0] == image)
        mapper.advance()
    return site, settled(mapper)


def test_a_turn_on_the_spot_carries_no_scale_and_the_smaller_model_says_so():
    site, scene = turning_on_the_spot(0.0)
    first, second = scene.model_of(0), scene.model_of(28)
    assert sorted(scene.models) == sorted({first, second}) and first != second
    assert max(site.error(scene, scene.images(model)) for model in scene.models) < 0.03
    assert {scene.models[first].touches, scene.models[second].touches} in ({-1, first}, {-1, second})


def test_a_turn_with_some_parallax_does():
    site, scene = turning_on_the_spot(1.0)
    assert site.error(scene) < 0.1


def test_a_released_map_is_searched_at_its_next_refinement(stored, photos):
    def state():
        with reading(stored.store("mapping")) as txn:
            return MAPPER.get(txn), PLACEMENTS.by_id(txn)

    before, placements = state()
    covimap("run", photos.path / "view-000.jpg", "--map", stored.path)
    after, _ = state()
    assert before.reviewed == 0
    assert after.reviewed > max(placements)
    assert [model.images for model in after.models.values()] >= [model.images for model in before.models.values()]


def test_a_review_of_a_model_that_has_merged_meanwhile_is_dropped_and_asked_for_again():
    site, mapper = with_the_scale_halved(60, 6, registered=10)
    scene, rest = mapper.scene, range(20, 60)
    assert review_next(mapper)
    scene.join_models(site.add_model(mapper, rest), 0, Similarity(np.asarray(1.0), np.eye(3), np.zeros(3)))
    before = scene.arrays.pose.copy()
    assert not mapper.background.collect(wait=True)
    np.testing.assert_array_equal(scene.arrays.pose, before)
    assert review_next(mapper)


def test_an_edit_leaves_a_review_running():
    _, mapper = with_the_scale_halved(16, 10)
    assert review_next(mapper)
    assert mapper.editor.attempt(Edit("loop", mapper.scene.images(0), lambda _: []))
    assert mapper.background.busy
    assert mapper.background.collect(wait=True)


def test_the_camera_of_a_large_stored_map_is_not_put_in_question_again(monkeypatch):
    site, asked = Site.street(102, step=2.5), []
    site.declared = {"device": "phone", "focal_px": 800.0}
    monkeypatch.setattr(reestimation, "choose", lambda *given: asked.append(given))
    mapper = site.mapped()
    mapper.scene.settled = 100
    mapper.scene.changes.cursor("review").take(range(100))
    mapper.resume([])
    settled(mapper)
    assert not asked
