from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment import pose_graph
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.repair import loops
from covimap.nodes.sfm.mapping.repair.constraint import estimate_constraint
from covimap.nodes.sfm.mapping.repair.repair import Edit
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.tools.synthetic.paths import look_at
from tests.nodes.sfm.geometry.truth import PINHOLE, pose_at
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants

CLOSING = [(29, 0), (28, 0), (29, 1)]


def ring(intrinsics=PINHOLE):
    """Thirty views outwards, at a round wall."""
    angle, radius, y = np.random.default_rng(0).uniform((0, 16, -4), (2 * np.pi, 22, 4), (1800, 3)).T
    outwards = [np.array([np.cos(a), 0, np.sin(a)]) for a in np.radians(12 * np.arange(30))]
    xyz = np.column_stack([radius * np.cos(angle), y, radius * np.sin(angle)])
    return Site([look_at(8 * way, 9 * way) for way in outwards], xyz, intrinsics=intrinsics)


def open_loop(site, drift=1.0, closing=CLOSING, **tables):
    """Each step adds to the errors of scale and direction. The closing pairs have just come."""
    mapper = site.mapper(site.pairs(reach=2), **tables)
    scene, model = mapper.scene, mapper.scene.new_model()
    for n, pose in enumerate(site.path):
        error = Similarity.between(np.eye(3, 4), pose_at([0, 0, 0], [0, 0.002 * drift * n, 0]), 1 + 0.005 * drift * n)
        scene.register(n, model, error.poses(pose))
    triangulate(scene, range(30), mapper.options.triangulation)
    scene.update_model(model, adjusted_at=30)
    mapper.add_pairs(site.pair(*pair) for pair in closing)
    return mapper


def close(mapper, link=None):
    link = link or estimate_constraint(mapper.scene, CLOSING, mapper.options)
    return mapper.editor.attempt(Edit("loop", mapper.scene.images(0), partial(loops.close_loop, link, None, [])))


def test_closing_a_loop_removes_the_drift_and_joins_the_tracks_in_the_settled_frame():
    site = ring()
    mapper = open_loop(site)
    scene = mapper.scene
    scene.set_keyframes([15, 29], False)
    scene.settled, before = 20, centres(scene.arrays.pose[:20])
    assert site.error(scene) > 0.2
    assert close(mapper)
    check_invariants(scene)
    assert site.error(scene) < 0.02
    assert scene.loops == [(29, 0)]
    assert len(np.intersect1d(scene.points([29]), scene.points([0]))) > 0.95 * scene.inlier_count(29, 0)
    after = centres(scene.arrays.pose[:20])
    assert np.linalg.norm(after.mean(axis=0) - before.mean(axis=0)) < 0.05


def test_the_pose_graph_leaves_the_adjustment_little_to_do(monkeypatch):
    site, errors = ring(), []
    mapper = open_loop(site)
    monkeypatch.setattr(mapper.adjuster, "adjust", lambda *_, **__: errors.append(site.error(mapper.scene)))
    before = site.error(mapper.scene)
    close(mapper)
    assert errors[0] < before / 3


def test_the_adjustment_starts_with_the_links_tracks_joined(monkeypatch):
    mapper, shared = open_loop(ring()), []
    monkeypatch.setattr(
        mapper.adjuster, "adjust", lambda *_, **__: shared.append(len(mapper.diagnostics.shared_points(29, 0)))
    )
    close(mapper)
    assert shared[0] > 0.5 * mapper.scene.inlier_count(29, 0)


def check_undone(mapper, link=None):
    a = mapper.scene.arrays
    before = a.pose.copy(), a.point.copy()
    assert not close(mapper, link)
    assert not mapper.scene.loops
    np.testing.assert_equal((mapper.scene.arrays.pose, mapper.scene.arrays.point), before)


def test_a_loop_that_the_map_absorbs_only_with_larger_errors_is_undone():
    site = ring()
    for image in range(24, 30):  # these see a twin of the start, which stands higher
        site.misplace(image, np.union1d(*site.landmarks[:2]), site.path[image] + np.outer([0, 1.0, 0], [0, 0, 0, 1]))
    mapper = open_loop(site, drift=0)
    check_undone(mapper)


def test_a_loop_that_costs_one_image_much_of_its_matches_is_undone(monkeypatch):
    def close_badly(*given, real=loops.close_loop):
        closed = real(*given)
        given[-1].scene.set_poses(15, given[-1].scene.arrays.pose[15] + np.outer([0, 0.5, 0], [0, 0, 0, 1]))
        return closed

    monkeypatch.setattr(loops, "close_loop", close_badly)
    mapper = open_loop(ring())
    check_undone(mapper)
    assert list(mapper.editor.outcomes) == [("loop", "lost images")]


def test_a_loop_whose_matches_do_not_stay_in_one_track_is_undone():
    mapper = open_loop(ring(), drift=0)
    link = estimate_constraint(mapper.scene, CLOSING, mapper.options)
    check_undone(mapper, replace(link, near=link.near[:10], far=link.far[10:20]))


@pytest.mark.parametrize(
    ("closing", "at_once", "at_a_pause"),
    [
        ([(29, 0, 90), (28, 0, 90)], 1, 1),
        ([(29, 0, 29), (28, 0, 29)], 0, 1),
        ([(29, 0, 80)], 0, 0),
        ([(29, 0, 18), (28, 0, 18)], 0, 0),
    ],
    ids=["sure", "tentative", "one pair", "few points"],
)
def test_the_mapper_closes_a_loop_that_several_pairs_support(closing, at_once, at_a_pause):
    site = ring()
    mapper = open_loop(site, closing=[])
    mapper.scene.settled = 30
    mapper.scene.update_model(0, refined=True)
    mapper.settle()
    mapper.add_pairs(site.pair(*pair) for pair in closing)
    mapper.advance()
    assert mapper.events["loops_closed"] == at_once
    mapper.settle()
    assert mapper.events["loops_closed"] == at_a_pause


@pytest.mark.parametrize(("enabled", "max_drift", "tries"), [(True, 0.3, 1), (False, 0.3, 0), (True, 0.001, 0)])
def test_a_loop_is_tried_once_and_only_if_drift_could_explain_it(enabled, max_drift, tries, monkeypatch):
    tried = []
    monkeypatch.setattr(loops, "close_loop", lambda *_: tried.append(1))
    mapper = open_loop(ring(), closing=[(29, 0, 80), (29, 1, 80)], loops={"enabled": enabled, "max_drift": max_drift})
    mapper.scene.update_model(0, refined=True)
    mapper.advance()
    mapper.settle()
    assert len(tried) == tries


@pytest.fixture(scope="module")
def street():
    return Site.street(30, step=2.5, per_metre=10).mapped()


@pytest.mark.parametrize(
    ("far", "shift", "turn_deg", "scale", "expected"),
    [
        (29, 2, 3, 1.1, True),
        (29, 30, 0, 1, False),
        (29, 0, 30, 1, False),
        (29, 0, 0, 2.5, False),
        (12, 0.1, 0, 1, True),
        (12, 8, 0, 1, False),
        (3, 0.1, 0, 1, False),
    ],
)
def test_drift_explains_an_error_in_proportion_to_the_way_round(street, far, shift, turn_deg, scale, expected):
    centre = street.scene.centre(0)
    moved = pose_at(centre + np.array([shift, 0, 0]), [0, np.radians(turn_deg), 0])
    assert street.diagnostics.could_be_drift(0, far, Similarity.between(pose_at(centre), moved, scale)) == expected


def test_the_way_round_may_end_at_a_redundant_frame_but_may_not_have_a_gap():
    mapper = Site.street(20, step=2.5, per_metre=10).mapped()
    error = Similarity.between(np.eye(3, 4), np.eye(3, 4), 1.01)
    mapper.scene.set_keyframes([19], False)
    assert mapper.diagnostics.could_be_drift(0, 19, error)
    for image in range(7, 13):
        mapper.scene.unregister(image)
    assert not mapper.diagnostics.could_be_drift(0, 19, error)


def test_a_loop_is_measured_on_the_map_that_a_pending_adjustment_leaves(monkeypatch):
    """The adjustment takes the drift of scale away. The wrong focal length leaves a drift of direction."""
    mapper, scales = open_loop(ring(with_focal(PINHOLE, 1.01 * PINHOLE[0]))), []
    optimise = pose_graph.optimise

    def checked(places, depths, edges, fixed):
        now = estimate_constraint(mapper.scene, CLOSING, mapper.options).far_from_near
        scales.append((abs(np.log(edges.second_from_first.scale[-1])), abs(np.log(now.scale))))
        return optimise(places, depths, edges, fixed)

    monkeypatch.setattr(pose_graph, "optimise", checked)
    mapper.adjuster.start(0)
    mapper.advance()
    assert mapper.events["loops_closed"] == 1
    assert scales[0][0] == pytest.approx(scales[0][1], abs=0.01)
