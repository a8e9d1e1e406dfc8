from itertools import pairwise

import numpy as np

from covimap.nodes.sfm.matching.patches import MAX_TRACK_LENGTH, Covisibility, PatchGraph

# In a grid of 2 x 2, keypoints 0 to 3 share the first patch, and each later two share one of the others.
XY = np.array([[0, 0], [1, 1], [2, 2], [3, 3], [99, 0], [98, 1], [0, 99], [1, 98], [99, 99], [98, 98]], "f4") + 500


def graph_of(images, matches):
    graph = PatchGraph(patches_per_side=2, min_tracks=2)
    for image in range(images):
        graph.add_image(image, XY)
    for pair, rows in matches.items():
        graph.add_matches(*pair, np.array(rows))
    return graph


def same(*keypoints):
    return [[keypoint, keypoint] for keypoint in keypoints]


def test_an_edge_needs_two_tracks_through_the_same_two_patches():
    graph = graph_of(5, {(0, 1): same(0, 1), (0, 2): same(4), (0, 3): same(5, 6), (0, 4): [[8, 0], [9, 4]]})
    assert graph.covisibility(0) == Covisibility({1: 2, 2: 1, 3: 2, 4: 2}, {1: 1, 2: 0, 3: 0, 4: 0})


def test_each_patch_of_the_grid_counts_once():
    graph = graph_of(3, {(0, 1): same(*range(10)), (1, 2): same(*range(10))})
    for _ in range(2):  # the scratch space is left clean
        assert graph.covisibility(0) == Covisibility({1: 10, 2: 10}, {1: 4, 2: 4})


def test_two_edges_predict_a_pair_that_shares_no_track_and_three_do_not():
    graph = graph_of(4, {(0, 1): same(0, 1), (1, 2): same(2, 3), (2, 3): same(0, 1)})
    for _ in range(2):
        assert graph.covisibility(0) == Covisibility({1: 2, 2: 0}, {1: 1, 2: 1})


def test_a_match_within_a_track_leaves_it_whole():
    graph = graph_of(3, {(0, 1): same(0), (1, 2): same(0), (2, 0): same(0)})
    assert graph.covisibility(0).shared_tracks == {1: 1, 2: 1}


def test_a_track_never_holds_two_features_of_one_image():
    graph = graph_of(3, {(0, 1): same(0), (1, 2): same(0), (2, 0): [[0, 1]]})
    assert graph.covisibility(2).shared_tracks == {0: 1, 1: 1}


def test_tracks_stop_growing_at_their_limit():
    images = MAX_TRACK_LENGTH + 2
    graph = graph_of(images, dict.fromkeys(pairwise(range(images)), same(0)))
    assert set(graph.covisibility(0).shared_tracks) == set(range(1, MAX_TRACK_LENGTH))
    assert graph.covisibility(images - 1).shared_tracks == {images - 2: 1}


def test_the_edges_that_are_followed_from_one_patch_are_limited():
    graph, others = PatchGraph(patches_per_side=1, min_tracks=1), range(1, 3 * MAX_TRACK_LENGTH)
    graph.add_image(0, np.zeros((3 * MAX_TRACK_LENGTH, 2)))
    for other in others:
        graph.add_image(other, XY)
        graph.add_matches(0, other, np.array([[other, 0]]))
    links = graph.covisibility(0)
    assert links.shared_tracks == dict.fromkeys(others, 1)
    assert sum(links.patches.values()) == 2 * MAX_TRACK_LENGTH


def test_a_feature_is_triangulated_when_its_track_has_two_other_registrable_images():
    graph = graph_of(4, {(0, 1): same(0, 1, 2), (1, 2): same(0, 1), (1, 3): same(1, 2)})
    counts = []
    for image in range(4):
        graph.set_registrable(image)
        counts.append(graph.triangulated(0))
    assert counts == [0, 0, 2, 3]


def test_a_removed_image_leaves_its_tracks_joined():
    graph = graph_of(3, {(0, 1): same(0, 1), (1, 2): same(0, 1)})
    graph.remove_image(1)
    assert 1 not in graph
    assert graph.covisibility(0) == Covisibility({2: 2}, {2: 1})


def test_an_endless_exchange_of_images_leaves_the_patches_right_and_their_arrays_small():
    def add(graph, image, known):
        graph.add_image(image, np.random.default_rng(image).uniform(0, 99, (40 + image % 7, 2)))
        if image % 5 < 3:
            graph.set_registrable(image)
        if image - 1 in known:
            graph.add_matches(image, image - 1, np.column_stack([np.arange(30), np.arange(30) + 5]))

    worn, fresh, last = PatchGraph(3, 2), PatchGraph(3, 2), range(195, 200)
    for image in range(200):
        add(worn, image, range(200))
        if image >= 5:
            worn.remove_image(image - 5)
    for image in last:
        add(fresh, image, last)
    assert [(worn.covisibility(i), worn.triangulated(i)) for i in last] == [
        (fresh.covisibility(i), fresh.triangulated(i)) for i in last
    ]
    assert worn.covisibility(199).shared_tracks == {198: 30, 197: 25, 196: 20, 195: 15}
    assert len(worn._arrays.next_in_track) < 1000


def test_matches_of_keypoints_that_came_later_are_left_out():
    graph = graph_of(2, {(0, 1): [*same(*range(10)), [10, 3], [4, 700]]})
    assert graph.covisibility(0).shared_tracks == {1: 10}
