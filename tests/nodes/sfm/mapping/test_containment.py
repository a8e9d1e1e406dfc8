"""A step of the mapper that raises, or yields numbers that are not finite, changes nothing and stops nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest

from covimap.nodes.sfm.mapping import mapper as mapper_module
from covimap.nodes.sfm.mapping.adjustment import adjuster, window
from covimap.nodes.sfm.mapping.calibration.adoption import give_own_camera
from covimap.nodes.sfm.mapping.georegistration.georegistration import Georegistration
from covimap.nodes.sfm.mapping.registration import initialisation, next_image
from covimap.nodes.sfm.mapping.repair import (
    concurrent,
    loops,
    merging,
    mirrors,
    reestimation,
    replacement,
)
from covimap.nodes.sfm.mapping.repair.repair import UNEXPLAINED
from tests.nodes.sfm.mapping.repair.test_concurrent import ASIDE
from tests.nodes.sfm.mapping.repair.test_disambiguation import Twins
from tests.nodes.sfm.mapping.repair.test_loops import open_loop, ring
from tests.nodes.sfm.mapping.repair.test_merging import LEFT, RIGHT, two_models
from tests.nodes.sfm.mapping.repair.test_mirrors import WALK, Facade
from tests.nodes.sfm.mapping.repair.test_reestimation import with_the_scale_halved
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants

pytestmark = pytest.mark.injects_faults


def touching_models():
    site = Site.of_groups({LEFT: 150, RIGHT: 150, LEFT + RIGHT: 80})
    mapper = two_models(site)
    mapper.add_pairs([site.pair(3, 2)])
    return mapper


def with_a_needless_camera():
    """Only the test of the cameras is due, and it finds that one image's own focal length gains nothing."""
    site = Site.street(12)
    site.declared = {"device": "phone", "focal_px": 800.0}
    mapper = site.mapped()
    give_own_camera(mapper.scene, 5, ("focal",), mapper.scene.intrinsics(5))
    mapper.containment.disabled.add("review")
    return mapper


def with_a_mirrored_photo():
    site = Facade(WALK, (2,))
    mapper = mapper_module.Mapper(Site.street(2).mapper().options, site.descriptors)
    for image in range(9):
        mapper.add_image(image, site.photo(image), site.keypoints(image))
    mapper.add_pairs(site.pairs())
    return mapper


def with_a_late_pair():
    mapper = (site := Site.street(6)).mapped()
    mapper.add_pairs([site.pair(5, 0)])
    return mapper


@dataclass
class Case:
    """The `step` has made its changes by the end of its edit, or of the function `name` of `owner`."""

    step: str
    build: Callable
    owner: object = None
    name: str = ""


CASES = {
    "review": Case("review", lambda: with_the_scale_halved(16, 10)[1]),
    "calibration": Case("calibration", with_a_needless_camera),
    "loop": Case("loop", lambda: open_loop(ring())),
    "loop in the background": Case("loop", lambda: open_loop(ring(), **ASIDE), concurrent.Duplicate, "adopt"),
    "merge": Case("merge", touching_models),
    "twins": Case("twins", lambda: Twins().folded(list(range(11)))),
    "mirrors": Case("mirrors", with_a_mirrored_photo),
}


def state(scene):
    a, posed = scene.arrays, scene.arrays.model >= 0
    observed = a.point >= 0
    arrays = (
        a.model,
        a.camera,
        a.pose[posed],
        a.intrinsics[: len(scene.calibrations)],
        a.point,
        a.xyz[a.point[observed]],
    )
    pairs = {image: sorted(others) for image, others in scene.pairs.items()}
    return [array.tobytes() for array in arrays], pairs, dict(scene.pending), list(scene.loops), list(scene.models)


def drive(mapper):
    with mapper.editor.hurried():
        mapper.advance()
    mapper.settle()
    check_invariants(mapper.scene)


def failures(mapper):
    return list(mapper.containment.failures.values())


def spoil_poses(scene):
    scene.set_poses(0, np.full((3, 4), np.nan))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda _: next(iter(())), "StopIteration"), (spoil_poses, "not finite")],
    ids=["raises", "NaN"],
)
def test_a_step_that_fails_after_its_changes_is_taken_back_and_listed(name, fault, cause, monkeypatch):
    case, undone = CASES[name], []
    mapper = case.build()
    scene, record = mapper.scene, mapper.containment._record

    def failing(real, *arguments, **options):
        before = state(scene)
        result = real(*arguments, **options)
        if state(scene) == before:
            return result
        undone.append(before)
        return fault(scene)

    def checked_record(*arguments):
        undone[-1] = undone[-1] == state(scene) and not mapper.events
        record(*arguments)

    def attempt(edit, real=mapper.editor.attempt):
        return real(replace(edit, apply=partial(failing, edit.apply)) if edit.step == case.step else edit)

    if case.owner:
        real = getattr(case.owner, case.name)
        monkeypatch.setattr(case.owner, case.name, lambda *given: failing(real, *given))
    else:
        monkeypatch.setattr(mapper.editor, "attempt", attempt)
    monkeypatch.setattr(mapper.containment, "_record", checked_record)
    drive(mapper)
    assert undone and all(same is True for same in undone)
    assert {failure.step for failure in failures(mapper)} == {case.step}
    assert all(cause in failure.cause and ".py:" in failure.cause for failure in failures(mapper))
    assert np.isfinite(scene.arrays.pose).all()


def fail(*_, **__):
    raise IndexError("injected")


@pytest.mark.parametrize(
    ("step", "build", "owner", "name"),
    [
        ("review", lambda: Site.street(12).mapped(), reestimation, "choose"),
        ("review", lambda: with_the_scale_halved(16, 10)[1], replacement, "triangulate"),
        ("diagnosis", lambda: Site.street(12).mapped(), reestimation, "suspicion"),
        ("loop", lambda: open_loop(ring()), loops, "triangulate"),
        ("loop", lambda: open_loop(ring(), **ASIDE), loops, "close_loop"),
        ("twins", lambda: Site.street(6).mapper(), next_image, "choose_pose"),
        ("mirrors", lambda: Site.street(6).mapper(), mirrors.MirrorExclusion, "_search"),
        ("adjustment", lambda: Site.street(6).mapper(), adjuster, "solve"),
        ("triangulation", with_a_late_pair, mapper_module, "triangulate"),
        ("georeferencing", lambda: Site.street(6).mapper(), Georegistration, "place_all"),
    ],
)
def test_every_image_is_posed_without_a_step_that_always_fails(step, build, owner, name, monkeypatch):
    mapper = build()
    monkeypatch.setattr(owner, name, fail)
    drive(mapper)
    assert not mapper.scene.pending and len(mapper.scene.models) == 1
    assert {(failure.step, failure.cause.partition(" (")[0]) for failure in failures(mapper)} == {
        (step, "IndexError: injected")
    }


@pytest.mark.parametrize("part", ["pose", "xyz", "intrinsics"])
def test_an_adjustment_that_diverges_is_not_taken(part, monkeypatch):
    site = Site.street(6)
    mapper = site.mapped()
    monkeypatch.setattr(adjuster, "solve", lambda problem, *_, **__: getattr(problem, part).fill(np.nan))
    drive(mapper)
    assert site.error(mapper.scene) < 1e-6
    assert all("not finite" in failure.cause for failure in failures(mapper)) and failures(mapper)


def test_a_failed_step_waits_for_new_input_or_a_restart(monkeypatch):
    site = Site.of_groups({LEFT: 150, RIGHT: 150, LEFT + RIGHT: 80})
    mapper, tries = touching_models(), []
    with monkeypatch.context() as patch:
        patch.setattr(merging, "merge_models", lambda *_: tries.append(1) or fail())
        drive(mapper)
        tried = len(tries)
        mapper.add_pairs([site.pair(3, 2)])  # nothing new, but it asks for another look
        drive(mapper)
        assert len(tries) == tried
        mapper.add_pairs([site.pair(3, 1)])
        drive(mapper)
        assert len(tries) > tried and len(mapper.scene.models) == 2

    restarted = touching_models()
    restarted.containment.disabled.add("merge")
    drive(restarted)
    restarted.containment.disabled.clear()
    restarted.scene.changes.cursor(UNEXPLAINED).take()
    assert restarted.resume(failures(mapper)) and failures(restarted)
    drive(restarted)
    assert len(restarted.scene.models) == 1 and not failures(restarted)


@pytest.mark.parametrize("stage", ["localising", "adjusting"])
def test_an_image_whose_registration_raises_is_set_aside_and_the_rest_are_mapped(stage, monkeypatch):
    site = Site.street(9)
    mapper = site.mapped(range(3))
    owner, name = (next_image, "localise") if stage == "localising" else (mapper_module, "window_around")
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda scene, image, *rest: fail() if image == 5 else real(scene, image, *rest))
    drive(mapper)
    assert list(mapper.scene.pending) == [5]
    assert [(failure.step, failure.images) for failure in failures(mapper)] == [("registration", [5])]
    assert site.error(mapper.scene, [0, 1, 2, 3, 4, 6, 7, 8]) < 0.02


def test_a_start_that_fails_leaves_no_model_behind_and_another_pair_starts(monkeypatch):
    site, calls = Site.street(6), iter([fail])
    mapper = site.mapper()
    monkeypatch.setattr(initialisation, "adjust_window", lambda *given: next(calls, window.adjust_window)(*given))
    drive(mapper)
    assert site.error(mapper.scene) < 0.02
    assert [failure.step for failure in failures(mapper)] == ["registration"]
