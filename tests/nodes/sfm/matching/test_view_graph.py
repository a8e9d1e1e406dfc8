import pytest

from tests.nodes.sfm.matching.made_up import Collection, at


@pytest.mark.parametrize(("matches", "registrable"), [(60, {0, 1}), (59, set())])
def test_a_strong_pair_seeds_the_simulated_registration(matches, registrable):
    images = Collection()
    images.put(0, at(0))
    images.put(1, at(100 - matches), matched=[0])
    assert images.registrable() == registrable


def test_each_scene_gets_a_seed():
    images = Collection()
    for image in (0, 500):
        images.put(image, at(image))
        images.put(image + 10, at(image + 10), matched=[image])
    assert images.registrable() == {0, 10, 500, 510}


def test_a_strong_pair_with_a_registrable_image_needs_no_triangulated_points():
    images = Collection()
    images.put(0, at(0), registrable=True)
    images.put(1, at(40))
    assert images.match(0, 1) == [1]


def test_a_member_of_a_cluster_seeds_nothing():
    images = Collection()
    images.put(0, at(0))
    images.put(1, at(0), matched=[0], member_of=0)
    assert images.graph.inlier_counts == {0: {1: 100}, 1: {0: 100}}
    assert images.registrable() == set()


@pytest.mark.parametrize(("triangulated", "registrable"), [(30, True), (29, False)])
def test_an_image_is_registrable_once_it_sees_enough_points_of_two_registrable_ones(triangulated, registrable):
    images = Collection()
    images.put(0, at(0))
    images.put(1, at(20), matched=[0])
    images.put(2, at(100 - triangulated), matched=[1])
    assert images.graph.views[2].registrable == registrable


def test_registration_spreads_to_the_images_that_waited():
    images = Collection()
    images.put(0, at(0, 50))
    for image in range(1, 5):  # 40 matches with the one before, and 30 with the one before that
        images.put(image, at(10 * image, 50), matched=[image - 1])
    images.put(5, at(-10, 70), matched=[0])
    images.put(6, at(-10, 70))
    assert images.registrable() == set()
    images.graph.changed.clear()
    assert sorted(images.match(5, 6)) == list(range(7))
    assert images.registrable() == images.graph.changed == set(range(7))


def test_an_image_that_was_saved_as_registrable_triangulates_points():
    images = Collection()
    images.put(0, at(0), registrable=True)
    images.put(1, at(50), matched=[0], registrable=True)
    images.put(2, at(50, 40), matched=[1])
    assert images.graph.views[2].registrable


def test_a_new_neighbour_takes_its_rank_and_the_list_keeps_its_length():
    images = Collection(neighbours=3)
    images.put(0)
    graph, offers = images.graph, {1: 0.5, 2: 0.9, 3: 0.7, 4: 0.8}
    assert [graph.offer_neighbour(0, newer, similarity) for newer, similarity in offers.items()] == [0, 0, 1, 1]
    assert graph.changed == {0}
    graph.changed.clear()
    assert graph.offer_neighbour(0, 5, 0.1) == 3
    assert (graph.views[0].neighbours, graph.views[0].similarities) == ([2, 4, 3], [0.9, 0.8, 0.7])
    assert not graph.changed


def test_a_try_counts_for_both_images_and_is_saved():
    images = Collection()
    for image in range(3):
        images.put(image)
    images.graph.note_tried(1, 0)
    assert images.graph.untried(0, range(4)) == images.graph.untried(1, range(4)) == [2]
    assert images.graph.changed == {0, 1}


@pytest.fixture
def cluster():
    """Image 0 represents 2 and 3, and is matched with them and with 1."""
    images = Collection()
    images.put(0, at(0))
    images.put(1, at(30), matched=[0])
    for member in (2, 3):
        images.put(member, at(0), matched=[0], member_of=0)
    images.graph.changed.clear()
    return images.graph


def test_removing_a_representative_leaves_no_trace_of_it_and_frees_its_members(cluster):
    assert cluster.remove(0) == [2, 3]
    assert {image: view.representative for image, view in cluster.views.items()} == {1: 1, 2: 2, 3: 3}
    assert not any(view.tried for view in cluster.views.values())
    assert cluster.inlier_counts == {1: {}, 2: {}, 3: {}}
    assert not cluster.members
    assert cluster.patches.covisibility(1).shared_tracks == {}
    assert cluster.changed == {0, 1, 2, 3}


def test_removing_a_member_leaves_the_rest_of_its_cluster(cluster):
    assert cluster.remove(2) == []
    assert cluster.members == {0: [3]}
    assert set(cluster.inlier_counts[0]) == cluster.views[0].tried == {1, 3}
