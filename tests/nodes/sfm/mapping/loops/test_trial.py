import threading

import numpy as np
import pytest

from covimap.nodes.sfm.mapping.loops import trial
from covimap.nodes.sfm.mapping.loops.link import estimate_constraint
from covimap.nodes.sfm.scene.graph import blank_keypoints
from tests.nodes.sfm.mapping.loops.test_correction import CLOSING, open_loop, ring
from tests.scenes import check_invariants

ASIDE = {"repeatable": False, "adjustment": {"background_from_images": 20, "global_growth": 2}}


@pytest.fixture
def gate(monkeypatch):
    """Trials wait until it is set. It counts them."""
    gate, close = threading.Event(), trial.close_loop
    gate.trials = []

    def held(*arguments):
        gate.trials.append(gate.wait(60))
        return close(*arguments)

    monkeypatch.setattr(trial, "close_loop", held)
    yield gate
    gate.set()


def advance(mapper):
    with mapper.hurried():
        mapper.advance()


def finish(mapper, gate):
    gate.set()
    mapper.background.collect(wait=True)


def test_images_register_while_a_loop_closes_and_follow_the_correction(gate):
    site = ring()
    mapper = open_loop(site, **ASIDE)
    scene = mapper.scene
    scene.unregister(15)
    advance(mapper)
    assert mapper.background.busy
    with mapper.hurried():
        mapper.advance_tentatively()
    assert 15 not in scene.pending
    assert not scene.loops
    finish(mapper, gate)
    mapper.advance()
    check_invariants(scene)
    assert mapper.events["loops_closed"] == len(gate.trials) == 1
    assert len(scene.images(0)) == 30
    assert site.error(scene) < 0.03


def test_what_came_after_the_duplicate_is_carried_along_though_features_were_renumbered():
    site = ring()
    mapper = open_loop(site)
    scene = mapper.scene
    scene.unregister(15)
    attempt = trial.Trial(scene, estimate_constraint(scene, CLOSING, mapper.options), mapper.adjuster, mapper.options)
    mapper._registrar.consider([15])
    assert mapper._registrar.register_next(sure=False) == 15
    scene.set_keyframes([7], False)
    scene.remove_image(7)
    scene.add_image(30, 0, blank_keypoints(50_000))
    scene.remove_image(30)  # which closes the gap that the other has left
    assert scene.arrays.first[29] != attempt._twin.arrays.first[29]
    before = scene.arrays.pose.copy()
    attempt.solve()
    np.testing.assert_equal(scene.arrays.pose, before)
    assert attempt.closed
    assert not attempt.outdated
    attempt.adopt()
    check_invariants(scene)
    assert site.error(scene, scene.images(0)) < 0.03
    assert np.median(scene.errors(scene.observed(15))) < 1
    assert len(np.intersect1d(scene.points([29]), scene.points([0]))) > 0.95 * scene.inlier_count(29, 0)


def test_a_trial_on_a_model_that_was_disturbed_is_made_again(gate):
    site = ring()
    mapper = open_loop(site, **ASIDE)
    advance(mapper)
    mapper.scene.disturb(0)
    finish(mapper, gate)
    assert not mapper.scene.loops
    advance(mapper)
    finish(mapper, gate)
    assert len(gate.trials) == 2
    assert site.error(mapper.scene) < 0.03


def test_a_trial_that_fails_changes_nothing_and_is_not_repeated(monkeypatch):
    trials = []
    monkeypatch.setattr(trial, "close_loop", lambda scene, *_: trials.append(scene.dissolve(0)))
    mapper = open_loop(ring(), closing=[(29, 0, 80), (29, 1, 80)], **ASIDE)
    for _ in range(3):
        advance(mapper)
        mapper.background.collect(wait=True)
    assert len(trials) == 1
    assert not mapper.scene.loops
    assert len(mapper.scene.images(0)) == 30
