"""Draws of the benchmark of harm on synthetic scenes, sound and degenerate. A trial raises if any step fails."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from covimap.nodes.sfm.mapping.repair import mirrors, reestimation
from covimap.nodes.sfm.mapping.repair.repair import Edit
from covimap.tools.bench.harm.sources import ImageSet, Shot
from covimap.tools.bench.harm.trials import MECHANISMS, Outcome, hold_trial
from covimap.tools.bench.harm.variations import Member, Variation, draw
from covimap.tools.synthetic.features import World
from covimap.tools.synthetic.paths import look_at, orbit, street
from tests.scenes import WALL

UNCALIBRATED = replace(WALL, calibrated=False, landmarks_in_view=400)
SLIDING = [look_at(np.array([x, 0.0, 0]), np.array([x, 0.0, 10])) for x in np.arange(14)]
SCENES = {
    "street": (street(16, 1.2), UNCALIBRATED),
    "orbit": (orbit(16, 11, 3, degrees=110), UNCALIBRATED),
    "no parallax": ([look_at(np.zeros(3), np.array([x, np.sin(x), 10])) for x in range(10)], UNCALIBRATED),
    "one plane": (SLIDING, replace(UNCALIBRATED, depths=(10, 10))),
    "copies": (
        np.repeat(street(4, 1.2), 3, axis=0),
        replace(UNCALIBRATED, noise_px=0, outlier_share=0, detected_share=1),
    ),
    "one picture": (np.repeat(street(1, 1), 8, axis=0), replace(UNCALIBRATED, noise_px=0, outlier_share=0)),
    "pairs": (street(240, 1.5)[np.arange(240) % 40 < 2], UNCALIBRATED),
    "a chain of pairs": (street(12, 5.5), replace(UNCALIBRATED, max_turn_deg=60)),
    "few features": (street(12, 1.2), replace(UNCALIBRATED, landmarks_in_view=130)),
}
SOUND = "street", "orbit"

quick = settings(max_examples=4, derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck])


@cache
def source(name):
    path, conditions = SCENES[name]
    world = World(np.array(path), conditions)
    return ImageSet(name, [Shot(world.photo(n), None, world.features(n), pose) for n, pose in enumerate(world.poses)])


@pytest.mark.parametrize("scene", SCENES)
@quick
@given(seed=st.integers(0, 2**31))
def test_no_variation_makes_a_step_fail_and_no_mechanism_harms_a_sound_scene(scene, seed):
    variation = draw(source(scene), seed)
    trial = hold_trial(variation)
    assert np.isfinite(trial.outcome.errors[~np.eye(len(trial.outcome.rows), dtype=bool)]).all()
    if scene in SOUND:
        assert trial.outcome.placed == sum(not member.flipped for member in variation.members), trial.name
        assert "harms" not in map(trial.effect, MECHANISMS), trial.name
    elif scene in ("no parallax", "one picture"):
        assert not len(trial.outcome.rows), trial.name
    elif scene == "pairs":
        assert len(trial.outcome.rows) <= 2, trial.name


def whole_street(turns=0, **edits):
    street = source("street")
    return Variation(street, 0, [Member(shot, turns) for shot in street.shots[:8]], "in order", **edits)


@pytest.mark.parametrize("edits", [{"turns": 1}, {"turns": 3, "mirrored": True}, {"mirrored": True}])
def test_the_poses_of_edited_pictures_are_scored_in_the_frame_of_the_originals(edits):
    outcome = hold_trial(whole_street(**edits)).outcome
    assert outcome.placed == 8 and outcome.mean_error_deg(outcome.rows) < 1


def test_a_mechanism_that_takes_a_pose_away_is_reported_as_harm(monkeypatch):
    def exclude_the_last(self, *, paused):
        if paused and not self._is_excluded(7):
            yield Edit(self.step, np.arange(8), partial(mirrors._exclude, [7], list(range(8))), splits=True)

    monkeypatch.setattr(mirrors.MirrorExclusion, "check_changes", exclude_the_last)
    trial = hold_trial(whole_street())
    assert [mechanism for mechanism in MECHANISMS if trial.effect(mechanism) != "neither"] == ["mirrors"]
    assert trial.effect("mirrors") == "harms"


def test_a_clearly_larger_error_is_worse_and_a_slightly_larger_one_is_not():
    def outcome(error_deg):
        return Outcome(np.arange(4), np.where(np.eye(4), np.nan, error_deg), 0)

    assert outcome(0.6).is_worse_than(outcome(0.3))
    assert not outcome(0.2).is_worse_than(outcome(0.05)) and not outcome(2.5).is_worse_than(outcome(2.0))


@pytest.mark.injects_faults
def test_a_failure_that_the_mapper_survives_ends_the_benchmark(monkeypatch):
    monkeypatch.setattr(reestimation, "choose", lambda *_: 1 / 0)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        hold_trial(whole_street())
