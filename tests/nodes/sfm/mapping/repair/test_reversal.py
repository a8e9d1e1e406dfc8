"""Strangers along one avenue, who each zoom so that a distant building fills the picture."""

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.reversal import reversed_cameras
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping import mapper as mapping
from covimap.nodes.sfm.mapping.calibration.focal import adopt_intrinsics
from covimap.nodes.sfm.mapping.repair.reversal import DepthReversal
from tests.nodes.sfm.geometry.truth import in_camera, pose_at
from tests.nodes.sfm.mapping.test_crowds import Crowd
from tests.scenes import check_invariants

COUNT = 12


def avenue(seed):
    random = np.random.default_rng(seed)
    distances = random.uniform(25, 45, COUNT)
    places = np.column_stack([random.normal(0, (0.6, 0.2), (COUNT, 2)), -distances])
    path = [pose_at(place, random.normal(0, 0.02, 3)) for place in places]
    return Crowd.of(35 * distances, path=path, xyz=random.uniform((-10, -7, -3), (10, 7, 3), (500, 3)))


def twin_of(site):
    return reversed_cameras(site.path, np.array(site.lenses), np.zeros(3), np.ones(COUNT, bool))


def settled(site, poses, lenses):
    mapper = site.mapper(site.pairs(reach=COUNT))
    for image, intrinsics in enumerate(lenses):
        adopt_intrinsics(mapper.scene, image, intrinsics)
    true, site.path = site.path, poses
    site.add_model(mapper, range(COUNT))
    site.path = true
    mapper.settle()
    check_invariants(mapper.scene)
    return mapper


def relief(site, scene):
    """The correlation of the model's depths in the first image with the true ones."""
    a, features = scene.arrays, scene.observed(0)
    true = site.xyz[site.landmarks[0][features - a.first[0]], 2]
    return np.corrcoef(true, in_camera(a.pose[0], a.xyz[a.point[features]])[:, 2])[0, 1]


def test_the_twin_shows_the_subject_alike_from_the_other_side_and_the_other_end():
    site = avenue(0)
    poses, lenses = twin_of(site)
    wall = np.array([[0.0, 0, 0], [5, 0, 0], [0, 5, 0]])
    for pose, lens, true_pose, true_lens in zip(poses, lenses, site.path, site.lenses, strict=True):
        shown = pixels(true_lens, in_camera(true_pose, wall))
        assert pixels(lens, in_camera(pose, wall)) == pytest.approx(shown, abs=4)
    for axis in (0, 2):
        assert np.corrcoef(centres(poses)[:, axis], centres(site.path)[:, axis])[0, 1] < -0.85


def test_a_model_that_is_reversed_in_depth_is_turned_the_right_way_out(monkeypatch):
    """With matches as clean as these, adjustment alone finds the way out of most twins."""
    sites = [avenue(seed) for seed in range(8)]
    for site in sites:
        scene = settled(site, *twin_of(site)).scene
        assert relief(site, scene) > 0.9
        assert site.error(scene) < 1
    monkeypatch.setattr(mapping, "REPAIRS", [repair for repair in mapping.REPAIRS if repair is not DepthReversal])
    assert any(relief(site, settled(site, *twin_of(site)).scene) < -0.5 for site in sites)


@pytest.mark.parametrize("seed", range(3))
def test_a_right_model_is_left_alone(seed):
    site = avenue(seed)
    mapper = settled(site, site.path, site.lenses)
    assert relief(site, mapper.scene) > 0.9
    assert not mapper.events
