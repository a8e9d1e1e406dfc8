"""`Pipeline.rematch` on a street whose last photo the first matches left out."""

import numpy as np
import pytest

from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.protocol.features import NO_KEYPOINTS, take
from covimap.protocol.tables import ViewGraphNode
from tests.nodes.sfm.mapping.sites import Site, options
from tests.scenes import check_invariants

SITE = Site.street(7, per_metre=30)
LEFT_OUT = 6
VIEWS = {image: ViewGraphNode(image) for image in range(7)}


def first_mapped(features_of_last=None):
    pipeline, pairs = Pipeline(options()), SITE.pairs(range(LEFT_OUT))
    for image in range(7):
        rows = slice(features_of_last if image == LEFT_OUT else None)
        pipeline.add(image, SITE.photo(image), take(SITE.keypoints(image), rows))
        pipeline.step(image, {(i, j): matches for i, j, matches in pairs if i == image})
    pipeline.finish()
    assert pipeline.mapper.scene.pending.keys() == {LEFT_OUT}
    return pipeline


@pytest.mark.parametrize(("features", "helpful_kind"), [(None, "first"), (5, "faint")])
def test_rematching_registers_a_photo_that_had_no_matches(features, helpful_kind):
    pipeline, asked = first_mapped(features), []

    def matcher(pair, kind):
        asked.append(pair)
        rows = SITE.pair(*pair, at_most=None if kind == helpful_kind else 0)[2]
        return tuple(take(SITE.keypoints(image), side) for image, side in zip(pair, rows.T, strict=True))

    assert pipeline.rematch(VIEWS, matcher)
    scene = pipeline.mapper.scene
    check_invariants(scene)
    assert SITE.error(scene) < 0.02
    assert {image: bool(count) for image, count in scene.added.items()} == ({LEFT_OUT: True} if features else {})
    asked.clear()
    assert not pipeline.rematch(VIEWS, matcher) and not asked, "a complete model needs no more matches"


def test_rematching_that_finds_nothing_ends_and_leaves_the_map_as_it_was():
    pipeline, asked = first_mapped(), []
    poses = pipeline.mapper.scene.arrays.pose.copy()

    def matcher(pair, kind):
        asked.append((pair, kind))
        return NO_KEYPOINTS, NO_KEYPOINTS

    assert not pipeline.rematch(VIEWS, matcher)
    assert ((LEFT_OUT, LEFT_OUT - 1), "first") in asked and len(set(asked)) == len(asked)
    assert pipeline.mapper.scene.pending.keys() == {LEFT_OUT}
    np.testing.assert_array_equal(pipeline.mapper.scene.arrays.pose, poses)
