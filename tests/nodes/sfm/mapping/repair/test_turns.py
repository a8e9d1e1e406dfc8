"""Someone turns on the spot in a room, with a camera that nobody has calibrated."""

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.spherical_sfm import faces_outward
from covimap.nodes.sfm.mapping import mapper
from covimap.nodes.sfm.mapping.repair.turns import TurnOnTheSpot
from tests.nodes.sfm.geometry.truth import cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site, Video
from tests.scenes import check_invariants


def turned(arm):
    path = [
        pose_at([0, 0, 0], (0.15 * np.sin(n / 9), 0, 0))[:, :3] @ pose_at([0, 0, 0], (0, n / 22, 0)) for n in range(91)
    ]
    for pose in path:
        pose[2, 3] = -arm
    site = Site(path, cloud(5000, (0, 180), (3.5, 6)), noise_px=0.15)
    site.declared = {}
    video = Video(site, every=5, fps=15).play()
    video.pipeline.finish()
    check_invariants(video.scene)
    return video


def test_a_turn_at_arm_s_length_is_one_model_that_faces_outward():
    video = turned(0.3)
    assert len(video.poses()) == 91 and video.error() < 0.02
    assert faces_outward(np.array(list(video.poses().values())))
    assert video.scene.intrinsics(0)[FOCAL] == pytest.approx(800, rel=0.03)


def test_no_initial_pair_gives_that(monkeypatch):
    monkeypatch.setattr(mapper, "REPAIRS", [repair for repair in mapper.REPAIRS if repair is not TurnOnTheSpot])
    video = turned(0.3)
    assert len(video.poses()) < 91 or video.error() > 0.02


def test_a_turn_on_a_tripod_is_no_model():
    assert not turned(0.0).scene.models
