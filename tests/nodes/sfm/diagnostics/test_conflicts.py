from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.diagnostics.conflicts import Conflicts, PosedFeatures, compare
from tests.nodes.sfm.geometry.truth import PINHOLE, SIMILARITY, SIZE, plane, pose_at, seen

XYZ = plane(2500)
LOOKS = np.random.default_rng(1).integers(0, 90, (2, len(XYZ), 128), np.uint8)
RIGHT = XYZ[:, 0] > 1.5


def view(x):
    pose = pose_at([x, 0, 0])
    return PosedFeatures(pose, PINHOLE, np.array(SIZE), seen(XYZ, pose), np.arange(len(XYZ)), XYZ, LOOKS[0])


def with_other_things(original):
    """On the right."""
    points, descriptors = original.points + RIGHT * len(XYZ), np.where(RIGHT[:, None], LOOKS[1], LOOKS[0])
    return replace(original, points=points, descriptors=descriptors)


@pytest.mark.parametrize("shared_tracks", [True, False])
def test_two_views_of_one_place_agree(shared_tracks):
    first, second = view(0), view(1)
    if not shared_tracks:
        first, second = first.moved(SIMILARITY).moved(SIMILARITY.inverse()), second
    evidence = compare(first, second)
    assert evidence.agreeing > 200
    assert evidence.missing == 0


def test_other_things_in_the_place_of_points_refute_the_poses():
    assert compare(view(0), with_other_things(view(1))).refutes


def test_a_passer_by_makes_points_miss_but_refutes_nothing():
    second = with_other_things(view(1))
    evidence = compare(view(0), replace(second, points=np.where(RIGHT, -1, second.points)))
    assert evidence.missing > 15
    assert not evidence.refutes


def test_what_stands_nearer_hides_points():
    first, second = view(0), with_other_things(view(1))
    nearer = np.where(RIGHT[:, None], second.centre + 0.1 * (XYZ - second.centre), XYZ)  # out of the first one's sight
    assert not compare(first, replace(second, xyz=nearer)).refutes


def test_a_bare_part_or_an_image_without_descriptors_misses_nothing():
    first, second = view(0), view(1)
    left = {name: getattr(second, name)[~RIGHT] for name in ("xy", "points", "xyz", "descriptors")}
    assert compare(first, replace(second, **left)).missing == 0
    assert compare(*(replace(v, descriptors=LOOKS[0, :0]) for v in (first, second))) == Conflicts()


def test_a_glossy_surface_whose_features_are_mostly_new_is_not_another_thing():
    """One point in ten is found again, all over the part that looks different."""
    first, second = view(0), view(1)
    glossy = RIGHT & (np.arange(len(XYZ)) % 10 > 0)
    looks = np.where(glossy[:, None], LOOKS[1], LOOKS[0])
    second = replace(second, points=second.points + glossy * len(XYZ), descriptors=looks)
    assert not compare(first, second).refutes
