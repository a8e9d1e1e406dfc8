"""`mapping.adjustment.solver = "ceres"` in a launch file."""

import numpy as np
import pytest

from covimap.protocol.client import Client
from covimap.tools.evaluation import pair_errors_deg
from tests.support import covimap, covimap_json, inject, lean_launch, poses_of

CERES = '[mapping.adjustment]\nsolver = "ceres"\n'
NOTICE = "adjusted by covimap's solver and not by Ceres"

# Notes each problem that Ceres has solved.
SPY = """
if sys.orig_argv[-1] == "mapping":
    from covimap.nodes.sfm.geometry.adjustment import ceres
    def solve(*arguments, real=ceres.solve):
        cost = real(*arguments)
        open({marker!r}, "a").close()
        return cost
    ceres.solve = solve
"""
# Leaves COLMAP without a model for the camera, which Ceres then cannot express.
WITHOUT_MODEL = """
    ceres._colmap_models = lambda problem: [""]
"""


def poses(folder):
    (model,) = Client(folder).models()
    return np.array([pose for _, pose in sorted(poses_of(model).items())])


@pytest.fixture
def run_with_ceres(mapped, photos, tmp_path, monkeypatch):
    """Returns whether Ceres solved anything, the model's `solver_fallback`, and the text of `status`."""

    def run(patch=""):
        folder, marker = tmp_path / "ceres.map", tmp_path / "solved"
        inject(monkeypatch, tmp_path, SPY.format(marker=str(marker)) + patch)
        covimap("run", photos.path, "--map", folder, "--launch", lean_launch(tmp_path, CERES))
        ours, theirs = poses(mapped), poses(folder)
        assert len(theirs) == len(ours) == 12
        assert np.nanmax(pair_errors_deg(theirs, ours)) < 0.05
        (model,) = covimap_json("status", "--map", folder)["model_sizes"]
        return marker.exists(), model["solver_fallback"], covimap("status", "--map", folder).stdout

    return run


def test_ceres_reaches_the_poses_of_the_default_solver(run_with_ceres):
    solved, fallback, text = run_with_ceres()
    assert solved and fallback == "" and NOTICE not in text


def test_status_says_when_ceres_cannot_express_the_problem(run_with_ceres):
    solved, fallback, text = run_with_ceres(WITHOUT_MODEL)
    assert not solved and fallback.startswith("no camera model of COLMAP")
    assert f"{NOTICE}: {fallback}" in text
