from itertools import combinations

import numpy as np
import pytest

from covimap.nodes.sfm.scene.graph import SceneGraph, blank_keypoints

IMAGES, FEATURES = 24, 50


@pytest.fixture
def pairs():
    """More than are linked at once, either way round."""
    rng = np.random.default_rng(0)
    ends = [rng.permutation(pair).tolist() for pair in combinations(range(IMAGES), 2)]
    return [(i, j, rng.integers(FEATURES, size=(rng.integers(1, 9), 2), dtype=np.uint16)) for i, j in ends]


def graph():
    made = SceneGraph()
    for image in range(IMAGES):
        made.add_image(image, 0, blank_keypoints(FEATURES + image))
    return made


def matched_with(made, feature):
    edge, a = made.arrays.edge[feature], made.arrays
    while edge >= 0:
        yield a.target[edge]
        edge = a.next_edge[edge]


def assert_holds(made, pairs):
    assert sum(map(len, made.pairs.values())) == 2 * len(pairs)
    for first, second, rows in pairs:
        assert np.array_equal(made.match_rows(first, second), rows)
        for own, other in rows + made.arrays.first[[first, second]]:
            assert other in matched_with(made, own) and own in matched_with(made, other)


def test_pairs_that_are_added_together_keep_their_own_matches(pairs):
    made = graph()
    made.add_pairs(pairs)
    assert_holds(made, pairs)


def test_a_pair_that_is_known_withheld_repeated_or_empty_is_left_out(pairs):
    made, (known, withheld, empty, *new) = graph(), pairs
    made.add_pairs([known, withheld])
    made.withhold_pair(*withheld[:2])
    again = [(j, i, np.zeros((1, 2), np.uint16)) for i, j, _ in (known, withheld, *new)]
    made.add_pairs([(*empty[:2], empty[2][:0]), *new, *again])
    assert_holds(made, [known, *new])


def test_matches_outlast_the_compaction_after_removals(pairs):
    made = graph()
    made.add_pairs(pairs)
    for image in (image for image in range(IMAGES) if image % 3):
        made.remove_image(image)
    assert made.arrays.end[list(made.pairs)].max() < IMAGES * FEATURES
    assert_holds(made, [pair for pair in pairs if pair[0] % 3 == pair[1] % 3 == 0])


def test_a_match_beyond_the_features_of_its_image_is_refused():
    made = graph()
    with pytest.raises(IndexError):
        made.add_pair(1, 0, np.array([[0, FEATURES]]))
    assert_holds(made, [])
