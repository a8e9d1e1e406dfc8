import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.estimators.rotation_averaging import average_rotations


def test_false_pairs_and_rivals_are_outvoted():
    random, truth = np.random.default_rng(0), Rotation.random(20, random_state=0)
    pairs = np.array([(i, j) for i in range(20) for j in range(i + 1, min(i + 5, 20))])
    noise = Rotation.from_rotvec(random.normal(0, np.radians(0.2), (len(pairs), 3)))
    measured = (noise * truth[pairs[:, 1]] * truth[pairs[:, 0]].inv()).as_matrix()
    measured[::11] = Rotation.random(len(measured[::11]), random_state=1).as_matrix()
    rivals = Rotation.from_rotvec([0, 0.2, 0]).as_matrix() @ measured[::3]
    pairs, measured = np.concatenate([pairs, pairs[::3]]), np.concatenate([measured, rivals])
    found = Rotation.from_matrix(average_rotations(20, pairs, measured, np.ones(len(pairs))))
    assert np.degrees((found * truth[0] * truth.inv()).magnitude()).max() < 1
