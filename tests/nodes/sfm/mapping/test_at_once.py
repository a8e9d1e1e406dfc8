"""At a pause, separate models and distant regions are solved at once, to the same map in any order."""

import time

import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.background import MAX_JOBS
from covimap.nodes.sfm.scene.triangulation import triangulate
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants

PARTS = [range(7), *(range(start, start + 5) for start in range(7, 32, 5))]


def in_parts(declared=None, **tables):
    site = Site.street(32, per_metre=10)
    site.declared = declared or site.declared
    mapper = site.mapper([pair for part in PARTS for pair in site.pairs(part)], **tables)
    for part in PARTS:
        site.add_model(mapper, part)
    return site, mapper


def settle(mapper, delay_s=lambda number: 0.0):
    """Return the sizes of the jobs that ran together, at each wait."""
    start, together = mapper.background.start, [[]]

    def note(work, finish, images, model=None):
        wait_s = delay_s(len(together[-1]))
        together[-1].append(images)
        start(lambda: time.sleep(wait_s) or work(), finish, images, model)

    mapper.background.start = note
    for _ in mapper.settling():
        if together[-1]:
            together.append([])
        mapper.background.collect()
        time.sleep(0.001)
    check_invariants(mapper.scene)
    assert not mapper.containment.failures
    return together[:-1]


def test_separate_models_are_refined_a_few_at_once():
    site, mapper = in_parts(review={"enabled": False})
    assert settle(mapper) == [[7, 5, 5, 5]] * 2 + [[5, 5]] * 2
    assert all(state.refined for state in mapper.scene.models.values())
    assert max(site.error(mapper.scene, part) for part in PARTS) < 0.01


def test_the_model_that_calibrates_a_camera_is_solved_before_the_others_that_use_it():
    _, mapper = in_parts({"device": "phone", "focal_px": 790.0})
    together = settle(mapper)
    assert all(jobs == [7] for jobs in together if 7 in jobs)
    assert together[-4:] == [[5] * MAX_JOBS] * 2 + [[5]] * 2


def test_the_map_is_the_same_whichever_job_ends_first():
    (_, one), (_, other) = in_parts(), in_parts()
    assert len(settle(one, lambda number: 0.05 * number)[0]) == MAX_JOBS
    settle(other, lambda number: 0.05 * (MAX_JOBS - number))
    np.testing.assert_array_equal(one.scene.arrays.pose, other.scene.arrays.pose)


def test_two_distant_faults_of_one_model_are_solved_at_once_and_both_heal():
    site = Site.street(110, step=2.5, per_metre=10)
    mapper = site.mapper()
    scene, model, poses = mapper.scene, mapper.scene.new_model(), site.path.copy()
    for link, scale in ((20, 0.5), (90, 2.0)):
        poses[link:] = Similarity(np.asarray(scale), np.eye(3), (1 - scale) * centres(poses[link])).poses(poses[link:])
    for image, pose in enumerate(poses):
        scene.register(image, model, pose)
    triangulate(scene, range(110), mapper.options.triangulation)
    assert site.error(scene) > 1
    assert settle(mapper)[0] == [32, 32]
    assert site.error(scene) < 0.3
