"""What the editor guarantees to a repair that it knows nothing of."""

import numpy as np
import pytest

from covimap.nodes.sfm.mapping.repair.repair import Edit, Repair
from covimap.nodes.sfm.scene.changes import Change
from tests.nodes.sfm.mapping.sites import Site
from tests.nodes.sfm.scene.test_checkpoint import changed, state
from tests.scenes import check_invariants

SITE = Site.street(8, per_metre=30)
IMAGE = 4


class PoseReplacement(Repair):
    """Proposes another pose for one image, and then raises the `fault` if there is one."""

    step = "calibration"

    def __init__(self, space, pose, fault=None):
        super().__init__(space)
        self.pose, self.fault, self.applied = pose, fault, 0

    def check_changes(self, *, paused):
        yield Edit(self.step, self.scene.images(0), self.apply, event="replacements", change=Change.REESTIMATED)

    def apply(self, space):
        self.applied += 1
        space.scene.set_poses(IMAGE, self.pose)
        if self.fault:
            space.scene.forget_observations(np.array([IMAGE]))
            raise self.fault
        return [IMAGE]


def shifted(pose, metres):
    return pose + np.outer([0, metres, 0], [0, 0, 0, 1])


@pytest.fixture
def mapper():
    """One that has nothing left to do, and no repairs but those that a test adds."""
    mapper = SITE.mapped()
    mapper.repairs.clear()
    mapper.settle()
    return mapper


def test_an_edit_that_makes_the_submap_worse_is_taken_back_exactly(mapper):
    mapper.repairs.append(repair := PoseReplacement(mapper, shifted(mapper.scene.arrays.pose[IMAGE], 0.5)))
    before = state(mapper.scene)
    mapper.advance()
    assert repair.applied == 1 and not changed(before, mapper.scene)
    assert list(mapper.editor.outcomes) == [("calibration", "lost images")]
    assert not mapper.events and not mapper.containment.failures


@pytest.mark.injects_faults
def test_an_edit_that_raises_changes_nothing_is_listed_and_is_not_repeated(mapper):
    pose = shifted(mapper.scene.arrays.pose[IMAGE], 0.5)
    mapper.repairs.append(repair := PoseReplacement(mapper, pose, IndexError("injected")))
    before = state(mapper.scene)
    mapper.advance()
    mapper.advance()
    assert repair.applied == 1 and not changed(before, mapper.scene)
    (failure,) = mapper.containment.failures.values()
    assert (failure.step, failure.images) == ("calibration", list(range(8))) and "injected" in failure.cause
    assert not mapper.events


def test_an_edit_that_improves_the_submap_is_kept_counted_and_recorded(mapper):
    scene, right = mapper.scene, mapper.scene.arrays.pose[IMAGE].copy()
    scene.set_poses(IMAGE, shifted(right, 0.5))
    follower = scene.changes.cursor("test", Change.REESTIMATED)
    mapper.repairs.append(PoseReplacement(mapper, right))
    mapper.advance()
    np.testing.assert_allclose(scene.arrays.pose[IMAGE], right, atol=1e-12)
    assert mapper.events == {"replacements": 1} and follower.images == {IMAGE}
    check_invariants(scene)
