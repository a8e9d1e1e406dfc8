import pytest

from covimap.nodes.sfm.matching.places import ImagePositions
from covimap.protocol.positions import METRES_PER_DEGREE, Position
from tests.nodes.sfm.matching.made_up import NEW, Collection, at, elsewhere


def north(metres, deviation_m=None):
    return Position(48 + metres / METRES_PER_DEGREE, 11, None, deviation_m)


def street(starts, *, new_m, **options):
    """Pairs of images 30 m apart, each pair at one of `starts`, where a point of the street is a metre."""
    collection = Collection(**{"first_neighbours": 2} | options)
    for number, start in enumerate(starts):
        for image, matched in ((2 * number, ()), (2 * number + 1, (2 * number,))):
            collection.put(image, at(start + 30 * len(matched)), matched=matched, neighbours=(900, 901))
            collection.graph.places.put(image, north(start + 30 * len(matched)))
    collection.graph.places.put(NEW, north(new_m))
    return collection


def test_the_nearest_across_the_date_line_and_after_a_removal():
    places = ImagePositions()
    for image, longitude in enumerate((179.9999, 179.9, -179.9999, 0, 179.9999)):
        places.put(image, Position(0, longitude, 1000.0 * image))
    places.put(5, None)
    assert places.distance_m(0, 2) == pytest.approx(22.24)
    assert (places.nearest(0, 2), places.nearest(5, 2), places.distance_m(0, 5)) == ([2, 1], [], None)
    places.forget(1)
    assert (places.nearest(0, 9), places.nearest(2, 9)) == ([2, 3], [0, 4, 3])


@pytest.mark.parametrize("positions", [True, False])
def test_an_image_that_retrieval_fails_meets_those_near_it(positions):
    collection = street([0, 1000], new_m=40, positions=positions)
    collection.select(at(40), ranking=[2, 3])
    assert set(collection.graph.inlier_counts[NEW]) == ({0, 1} if positions else set())


def test_a_frame_probes_an_unlinked_image_within_its_reach():
    collection = street([0, 1000], new_m=1050)
    for image, metres in ((0, 1060), (1, 1090)):  # the street has come round
        collection.graph.places.put(image, north(metres))
    collection.select(at(1050, 80) + at(0, 40), ranking=[3, 2], frame=True)
    assert 0 in collection.graph.inlier_counts[NEW]


def test_of_the_probes_that_lie_far_off_only_the_most_similar_is_tried():
    assert street([0, 1000], new_m=40).select(at(40), ranking=[1, 0, 2, 3]) == [[1, 0], [2]]


def test_a_false_position_costs_no_pair():
    rounds = street([0, 1000], new_m=90_000).select(at(40), ranking=[1, 0, 2, 3])
    assert rounds == street([0, 1000], new_m=40, positions=False).select(at(40), ranking=[1, 0, 2, 3])


def test_poor_positions_rule_nothing_out():
    collection = street([0, 1000], new_m=40)
    collection.graph.places.put(NEW, north(40, deviation_m=300))
    assert collection.select(at(40), ranking=[1, 0, 2, 3]) == [[1, 0], [2, 3]]


def test_one_position_in_every_image_proposes_nothing():
    collection = street([0, 1000], new_m=0)
    for image in range(4):
        collection.graph.places.put(image, north(0))
    assert collection.select(elsewhere(NEW), ranking=[2, 3]) == [[2, 3]]
