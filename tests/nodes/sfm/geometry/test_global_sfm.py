from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.global_sfm import evaluate, is_better, polish, reregister_outliers, solve_globally
from covimap.nodes.sfm.geometry.transforms import centres, stepped
from covimap.tools.evaluation import position_rmse
from covimap.tools.synthetic.paths import street
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, seen

PATH = street(8, 0.6)


def problem_of(xyz, wrong=0):
    xy = np.stack([seen(np.roll(xyz, 9 * n, 0), pose, wrong=wrong, seed=n) for n, pose in enumerate(PATH)])
    xy = np.stack([np.roll(view, -9 * n, 0) for n, view in enumerate(xy)], axis=1).reshape(-1, 2).astype(np.float32)
    image = np.tile(np.arange(8, dtype=np.int32), len(xyz))
    tracks = TrackObservations(8 * np.arange(len(xyz) + 1), image, xy, np.ones(len(xy), np.float32))
    return Problem(PATH, np.zeros(8, int), PINHOLE[None], np.full((1, NUM_PARAMS), FIXED), xyz, tracks, Gauge(8), 1.0)


def test_poses_and_the_focal_length_come_from_the_tracks_alone():
    problem = problem_of(cloud(150), wrong=8)
    problem.pose, problem.owner[0, FOCAL] = np.full_like(PATH, np.nan), 0
    found = solve_globally(problem, with_focal(PINHOLE, 950)[None])
    assert position_rmse(centres(found.pose), centres(PATH)) < 0.01
    assert found.intrinsics[0, FOCAL] == pytest.approx(800, rel=0.02)


def test_images_that_no_track_connects_have_no_solution():
    problem = problem_of(cloud(150))
    tracks = problem.observations
    _, problem.observations = tracks.select((tracks.image < 4) == (tracks.points < 75))
    assert solve_globally(problem, problem.intrinsics) is None


def test_every_track_is_judged_even_at_infinity_and_an_outlier_costs_a_bounded_amount():
    far = problem_of(cloud(150, distances=(1e7, 2e7)))
    assert evaluate(far, PATH, far.intrinsics).structure.errors.max() < 2
    clean, spoiled = problem_of(cloud(150)), problem_of(cloud(150), wrong=1)
    assert (
        20
        < evaluate(spoiled, PATH, clean.intrinsics).cost - evaluate(clean, PATH, clean.intrinsics).cost
        < 8 * np.log(65)
    )


def test_a_fresh_solution_is_no_better_than_a_right_one():
    problem = problem_of(cloud(150))
    assert not is_better(
        problem, solve_globally(problem, problem.intrinsics), polish(problem, PATH, problem.intrinsics)
    )


def test_a_gain_that_one_image_pays_for_is_not_better():
    problem = problem_of(cloud(150))
    right = evaluate(problem, PATH, problem.intrinsics)
    rough = evaluate(problem, stepped(PATH, np.random.default_rng(0).normal(0, 0.002, (8, 6))), problem.intrinsics)
    errors = np.where(problem.observations.image == 3, 100.0, right.structure.errors)
    assert is_better(problem, right, rough)
    assert not is_better(problem, replace(right, structure=right.structure._replace(errors=errors)), rough)


def test_an_image_that_averaging_left_astray_is_posed_from_the_others_points():
    problem, steps = problem_of(cloud(150)), np.zeros((8, 6))
    steps[7] = 0.3, 0, 0.2, 2, 0, 1
    astray = polish(problem, stepped(PATH, steps), problem.intrinsics)
    assert position_rmse(centres(astray.pose), centres(PATH)) > 0.3
    assert position_rmse(centres(reregister_outliers(problem, astray).pose), centres(PATH)) < 0.01
