import threading

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment.priors.control_points import ControlPointsPrior
from covimap.nodes.sfm.mapping.adjustment import adjuster
from covimap.nodes.sfm.mapping.ground_control.observations import MarkedImage
from covimap.nodes.sfm.mapping.ground_control.survey import Survey
from covimap.nodes.sfm.mapping.repair import concurrent, loops
from covimap.nodes.sfm.mapping.repair.editor import try_edit
from covimap.nodes.sfm.mapping.streams.frames import Frames
from covimap.nodes.sfm.mapping.streams.in_memory import FramesInMemory
from covimap.nodes.sfm.scene.graph import blank_keypoints
from covimap.protocol.control import Control, ControlPoint, Mark
from covimap.protocol.world import from_enu
from tests.nodes.sfm.geometry.truth import SIZE, seen
from tests.nodes.sfm.mapping.repair.test_loops import open_loop, ring
from tests.nodes.sfm.mapping.test_control import ENU_FROM_TRUTH, ORIGIN
from tests.scenes import check_invariants

ASIDE = {"repeatable": False, "adjustment": {"background_from_images": 20, "global_growth": 2}}


@pytest.fixture
def gate(monkeypatch):
    """Trials wait until it is set. It counts them."""
    gate, close = threading.Event(), loops.close_loop
    gate.trials = []

    def held(*arguments):
        gate.trials.append(gate.wait(60))
        return close(*arguments)

    monkeypatch.setattr(loops, "close_loop", held)
    yield gate
    gate.set()


def advance(mapper):
    with mapper.editor.hurried():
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
    with mapper.editor.hurried():
        mapper.grow(sure=False)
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
    edit = next(mapper.repairs[0].check_image(29, sure=True))
    attempt = concurrent.Duplicate(mapper, edit)
    mapper.registrar.candidates.add([15])
    assert mapper.registrar.register_next(sure=False) == 15
    scene.set_keyframes([7], False)
    scene.remove_image(7)
    scene.add_image(30, 0, blank_keypoints(50_000))
    scene.remove_image(30)  # which closes the gap that the other has left
    assert scene.arrays.first[29] != attempt.space.scene.arrays.first[29]
    before = scene.arrays.pose.copy()
    _, objection = try_edit(attempt.space, edit)
    np.testing.assert_equal(scene.arrays.pose, before)
    assert not objection
    assert not attempt.stamp.is_stale(scene)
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
    monkeypatch.setattr(loops, "close_loop", lambda *given: trials.append(given[-1].scene.dissolve(0)))
    mapper = open_loop(ring(), closing=[(29, 0, 80), (29, 1, 80)], **ASIDE)
    for _ in range(3):
        advance(mapper)
        mapper.background.collect(wait=True)
    assert len(trials) == 1
    assert not mapper.scene.loops
    assert len(mapper.scene.images(0)) == 30


def test_a_loop_that_closes_in_the_background_is_held_by_ground_control(monkeypatch):
    site, held, points = ring(), [], []
    mapper = open_loop(site, drift=0.5, **ASIDE)
    for image in range(2, 28, 4):
        xyz = site.xyz[np.intersect1d(*site.landmarks[image : image + 2])[0]]
        marks = [Mark(str(i), *seen(xyz[None], site.path[i])[0], i) for i in (image, image + 1)]
        points.append(ControlPoint(f"p{image}", marks, tuple(from_enu(ENU_FROM_TRUTH @ xyz, ORIGIN).tolist())))
    Survey(
        mapper,
        Frames(mapper.scene, FramesInMemory(), {}, mapper.options),
        Control(points),
        lambda name: MarkedImage(int(name), *SIZE),
    ).judge()

    def solve(problem, *others, real=adjuster.solve, **options):
        if threading.current_thread() is not threading.main_thread():
            held.append(any(isinstance(prior, ControlPointsPrior) for prior in problem.priors))
        return real(problem, *others, **options)

    monkeypatch.setattr(adjuster, "solve", solve)
    advance(mapper)
    mapper.background.collect(wait=True)
    assert mapper.events["loops_closed"] == 1
    assert held and all(held)
