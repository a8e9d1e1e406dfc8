from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment import solver
from covimap.nodes.sfm.geometry.transforms import centres, stepped
from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.repair import loops
from covimap.nodes.sfm.scene.part import gather
from covimap.tools.evaluation import position_rmse
from covimap.tools.synthetic.features import Conditions
from covimap.tools.synthetic.paths import circuit, look_at, street
from tests.scenes import WALL, collect, mapped, path_error

PATH = street(130, 2.5)


@pytest.fixture(scope="module")
def grown():
    """The mapper, its images, and the poses before the last three came."""
    images, before = collect(PATH, replace(WALL, landmarks_in_view=400)), []
    options = {"adjustment": {"whole_up_to_keyframes": 50}}
    mapper = mapped(images, [127], lambda paused: before.append(paused.scene.arrays.pose[:127].copy()), **options)
    return mapper, images, before[0]


def test_a_small_addition_to_a_large_model_refines_only_its_surroundings(grown):
    mapper, images, before = grown
    moved = np.flatnonzero((mapper.scene.arrays.pose[:127] != before).any(axis=(1, 2)))
    assert 10 < len(moved) < 70
    assert moved.min() > 50
    assert not mapper.scene.pending
    assert path_error(mapper, images, PATH) < 0.001 * 2.5 * len(PATH)


def test_between_global_adjustments_what_is_new_is_adjusted_by_region(grown, monkeypatch):
    regions, adjust = [], GlobalAdjuster.adjust

    def note(self, model, region=None, **options):
        regions.extend([] if region is None else [region])
        adjust(self, model, region, **options)

    monkeypatch.setattr(GlobalAdjuster, "adjust", note)
    mapper = mapped(grown[1], adjustment={"global_growth": 100.0, "region_every_images": 30})
    assert set(np.concatenate(regions)) >= set(range(5, 115))
    assert max(map(len, regions)) < 50
    assert path_error(mapper, grown[1], PATH) < 0.001 * 2.5 * len(PATH)


def test_a_short_loop_in_a_large_model_is_closed_without_moving_the_rest(monkeypatch):
    ring, moved = circuit(60, 2.0), []
    places = centres(ring[0]) + np.outer(np.arange(-150, 1), [0, 0, 2.0])
    path = np.concatenate([list(map(look_at, places, places[1:])), ring])

    def close_loop(*given, real=loops.close_loop):
        before = given[-1].scene.arrays.pose[:210].copy()
        closed = real(*given)
        moved.append(np.flatnonzero((given[-1].scene.arrays.pose[:210] != before).any(axis=(1, 2))))
        return closed

    monkeypatch.setattr(loops, "close_loop", close_loop)
    monkeypatch.setattr(loops, "_MAX_REGION_SHARE", 0.7)
    images = collect(path, Conditions(focal_error=0.01, distortion=-0.005))
    mapper = mapped(images, adjustment={"whole_up_to_keyframes": 150}, keyframes={"enabled": False})
    assert mapper.events["loops_closed"] == len(moved) == 1
    assert 20 < moved[0].min() < 150
    assert len(np.intersect1d(mapper.scene.points(range(130, 150)), mapper.scene.points(range(195, 210)))) > 100


def test_the_iterative_solver_straightens_a_long_chain_as_the_direct_one_does(grown, monkeypatch):
    scene = grown[0].scene
    direct = gather(scene, scene.keyframes(scene.model_of(0)), None, 2.0).problem
    direct.pose = stepped(direct.pose, np.random.default_rng(0).normal(0, 3e-4, (len(direct.pose), 6)))
    iterative, start = deepcopy(direct), solver.solve(direct, 0)
    cost = solver.solve(direct, 20, 1e-6)
    monkeypatch.setattr(solver, "_DENSE_UP_TO", 0)
    assert cost < start / 1.2
    assert solver.solve(iterative, 20, 1e-6) == pytest.approx(cost, rel=1e-3)
    length = np.linalg.norm(np.ptp(centres(direct.pose), axis=0))
    assert position_rmse(centres(iterative.pose), centres(direct.pose)) < 2e-4 * length
