"""A tram with most of the features stands in front of some houses, and then pulls away along the camera's path."""

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.rigid_bodies import two_bodies
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, correspondences, pose_at, seen
from tests.nodes.sfm.mapping.sites import Site, Video
from tests.scenes import check_invariants

RANDOM = np.random.default_rng(0)
HOUSES = RANDOM.uniform((-14, -7, 14), (22, -1.5, 18), (500, 3))
TRAM = RANDOM.uniform((-14, -0.3, 6), (16, 2, 6), (2000, 3))


def walked(acceleration):
    path = [pose_at([0.12 * n, 0.05 * np.sin(n / 3), 0], (0, 0.05 * np.sin(n / 7), 0)) for n in range(61)]
    site = Site(path, np.vstack([HOUSES, TRAM]))
    for n, pose in enumerate(path):
        xyz = np.vstack([HOUSES, TRAM + np.array([acceleration * max(n - 24, 0) ** 2, 0, 0])])
        xy = seen(xyz, pose, noise_px=0.15, seed=n).astype(np.float32)
        site.landmarks[n] = np.flatnonzero(((xy > 0) & (xy < SIZE)).all(axis=1))
        site.xy[n] = xy[site.landmarks[n]]
    video = Video(site, every=4, fps=10).play()
    video.pipeline.finish()
    check_invariants(video.scene)
    return video


@pytest.mark.parametrize("acceleration", [0.004, -0.002])
def test_the_camera_keeps_to_the_houses(acceleration):
    video = walked(acceleration)
    assert len(video.poses()) == 61 and video.error() < 0.02
    on_tram = video.site.landmarks[60] >= len(HOUSES)
    marked = np.isin(np.arange(len(on_tram)), video.scene.moving[15])
    assert marked[on_tram].mean() > 0.75 and marked[~on_tram].mean() < 0.05


def test_a_tram_that_stays_is_part_of_the_scene():
    assert not walked(0.0).scene.moving


@pytest.mark.parametrize("skew_px", [3, 5, 8, 15])
def test_a_smooth_warp_is_not_two_bodies(skew_px):
    xyz, pose = cloud(600), np.eye(3, 4)
    xy = seen(xyz, pose, noise_px=0.1)
    xy[:, 0] += skew_px * np.abs(xy[:, 1] / SIZE[1] - 0.5) * 2
    assert two_bodies(correspondences(xyz, xy), pose, PINHOLE, 0.5) is None
