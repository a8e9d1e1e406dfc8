import numpy as np
import pytest

from covimap.nodes.sfm.matching.selection import RetrySearch
from covimap.tools.bench.replay import match_all
from covimap.tools.synthetic.paths import street, survey
from tests.nodes.sfm.matching.made_up import NEW, Collection, at, elsewhere
from tests.scenes import WALL, collect, launch


def unrelated(count, **options):
    images = Collection(**options)
    for image in range(count):
        images.put(image)
    return images


# The first round


@pytest.mark.parametrize(
    ("options", "first_round"),
    [
        ({}, [7, 6, 5, 4, 3]),
        ({"exhaustive_up_to_images": 8}, [7, 6, 5, 4, 3]),
        ({"exhaustive_up_to_images": 9}, [7, 6, 5, 4, 3, 2, 1, 0]),
        ({"strategy": "top-k", "neighbours": 6}, [7, 6, 5, 4, 3, 2]),
        ({"strategy": "exhaustive", "neighbours": 6}, [0, 1, 2, 3, 4, 5, 6, 7]),
    ],
)
def test_the_first_round_takes_the_nearest_neighbours(options, first_round):
    assert unrelated(8, **options).select(at(0), reversed(range(8)))[0] == first_round


@pytest.mark.parametrize("strategy", ["covisibility", "top-k", "exhaustive"])
def test_an_image_without_features_is_saved_and_matched_with_none(strategy):
    images = unrelated(3, strategy=strategy)
    assert images.select([], range(3)) == []
    assert images.graph.changed == {NEW}


def test_a_cluster_is_one_neighbour_and_a_removed_image_is_none():
    images = unrelated(2)
    images.put(2, member_of=0)
    assert images.select(at(0), [7, 2, 1, 0]) == [[0, 1]]
    assert images.graph.views[NEW].similarities == pytest.approx([0.899, 0.898])


# Expansion


def along_a_street(starts, **options):
    """Images named by where they start, all matched with the first."""
    images = Collection(**{"first_neighbours": 1, "revisit": False} | options)
    images.put(starts[0], at(starts[0]))
    for start in starts[1:]:
        images.put(start, at(start), matched=starts[:1])
    return images


def test_expansion_skips_neighbours_that_share_few_patches_or_many_tracks_already():
    starts = [60, 0, 30, 50]  # the last three have 10, 40 and 60 points in common with the new image
    images = along_a_street(starts)
    assert images.select(at(90), starts) == [[60], [30]]
    assert list(images.selection.verified) == [(NEW, 60), (NEW, 30)]


@pytest.mark.parametrize("rounds", [0, 1, 2])
def test_expansion_takes_the_likeliest_first_in_a_limited_number_of_small_rounds(rounds):
    starts = [60, 0, 10, 20, 30, 40]
    images = along_a_street(starts, enough_shared_tracks=100, rounds=rounds)
    assert images.select(at(70), starts) == [[60], [40, 30, 20, 10], [0]][: 1 + rounds]


def test_an_image_that_is_not_registrable_only_probes():
    starts = [60, 0, 10, 20, 30, 40]
    images = along_a_street(starts, enough_shared_tracks=100, rounds=1, min_registration_matches=1000)
    assert images.select(at(70), starts) == [[60], [0, 10]]


def test_probes_find_a_loop_that_no_track_leads_to_and_end_with_a_round_that_fails():
    images = unrelated(8, first_neighbours=1, revisit=False)
    images.put(10, at(0))
    images.put(11, at(500))
    assert images.select(at(30, 70) + at(500, 30), [10, 0, 11, *range(1, 8)]) == [[10], [0, 11], [1, 2]]
    assert (NEW, 11) in images.selection.verified


# The vote


@pytest.mark.parametrize(
    ("ranks", "voters", "vote", "found"),
    [
        (50, range(10, 25), True, True),  # 15 of the ranks 6 to 25
        (50, range(11, 25), True, False),
        (50, range(15, 50), True, True),  # 35 of the ranks 6 to 50
        (50, range(16, 50), True, False),
        (13, range(7, 13), True, True),  # the same share of a short list
        (13, range(8, 13), True, False),
        (50, range(5, 50), False, False),
    ],
)
def test_an_image_that_resembles_many_registrable_ones_gets_more_tries(ranks, voters, vote, found):
    """Only the last voter truly overlaps with it."""
    images = Collection(vote=vote, revisit=False)
    for image in range(ranks):
        images.put(image, at(0) if image == voters[-1] else None, registrable=image in voters)
    images.select(at(30), range(ranks))
    assert images.graph.views[NEW].registrable == found


def test_the_vote_ends_once_the_image_is_registrable():
    images = Collection(rounds=0, revisit=False)
    for image in range(25):
        images.put(image, at(0) if image == 10 else None, registrable=True)
    assert images.select(at(30), range(25)) == [[0, 1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12]]


# Older images


@pytest.mark.parametrize("frame", [False, True])
@pytest.mark.parametrize("revisit", [False, True])
def test_a_new_image_becomes_a_neighbour_of_older_ones(frame, revisit):
    images = unrelated(1, revisit=revisit)
    images.put(1, neighbours=[0])
    images.select(at(0), [1], frame=frame)
    assert images.graph.views[1].neighbours == ([0, NEW] if revisit else [0])


@pytest.mark.parametrize(
    ("verified_pairs", "registrable", "better_neighbours", "found"),
    [(2, True, 4, True), (3, False, 4, True), (3, True, 4, False), (2, True, 5, False)],
)
def test_a_weakly_connected_older_image_is_tried_if_it_ranks_the_new_one_highly(
    verified_pairs, registrable, better_neighbours, found
):
    """The new image itself ranks it too low for the first round and the probes."""
    images = unrelated(5)
    for image in range(5, 10):
        images.put(image, neighbours=range(5))
    for image in range(10, 10 + verified_pairs):
        images.put(image, at(20 * (image - 10), 20))
    matched = range(10, 10 + verified_pairs)
    images.put(20, at(0), matched=matched, neighbours=range(better_neighbours), registrable=registrable)
    images.select(at(60), [*range(10), 20])
    assert ((NEW, 20) in images.selection.verified) == found


def test_of_many_weakly_connected_older_images_those_that_rank_the_new_one_highest_are_tried():
    images = unrelated(2, first_neighbours=2, rounds=0)
    images.put(2, neighbours=[0])
    images.put(3)
    images.put(4)
    assert images.select(at(0), range(5)) == [[0, 1], [3, 4]]


@pytest.mark.parametrize("revisit", [False, True])
def test_a_few_older_images_are_expanded_along_the_paths_that_a_new_one_opens(revisit):
    images = Collection(first_neighbours=6, revisit=revisit)
    images.put(10, at(60), registrable=True)
    for image in range(5):
        images.put(image, at(0), neighbours=[10], registrable=True)
    rounds = images.select(at(30), [0, 1, 2, 3, 4, 10])
    assert rounds[1:] == ([[(10, 0)], [(10, 1)], [(10, 2)]] if revisit else [])
    assert ((10, 0) in images.selection.verified) == revisit


def test_an_older_image_that_a_new_one_makes_registrable_is_expanded_though_the_two_were_not_matched():
    images = Collection()
    images.put(0, at(0))
    images.put(1, at(60, 40) + elsewhere(1), matched=[0])
    images.put(2, at(60, 40) + elsewhere(2), matched=[0], neighbours=[1])
    assert images.select(at(30), [0]) == [[0], [(2, 1)]]


# Clusters


@pytest.mark.parametrize(
    ("clusters", "still", "starts", "representative"),
    [
        (True, [0, 1], (10, 5), 1),
        (True, [0, 1], (5, 10), 0),
        (True, [0], (75, 5), 0),
        (True, [0], (76, 5), NEW),  # too little overlap with one, too much motion against the other
        (False, [0, 1], (10, 5), NEW),
    ],
)
def test_an_image_joins_the_cluster_of_its_best_near_identical_neighbour(clusters, still, starts, representative):
    images = Collection(clusters=clusters)
    for image, start in enumerate(starts):
        images.put(image, at(start))
    images.still = {(NEW, other) for other in still}
    images.select(at(0), [0, 1], frame=True)
    graph = images.graph
    assert graph.views[NEW].representative == representative
    assert graph.members == ({} if representative == NEW else {representative: [NEW]})
    assert (NEW in graph.patches) == (representative == NEW)
    assert set(graph.inlier_counts[NEW]) == {0, 1}


@pytest.mark.parametrize(("start", "representative"), [(10, 0), (40, NEW)])
def test_a_photo_joins_no_cluster_if_a_large_part_of_it_is_unmatched(start, representative):
    images = Collection()
    images.put(0, at(start))
    images.still = {(NEW, 0)}
    images.select(at(0), [0])
    assert images.graph.views[NEW].representative == representative


def test_a_new_member_is_matched_with_the_two_clusters_that_match_its_own_best():
    images = along_a_street([0, 60, 20, 40])
    images.put(1, at(0), matched=[0], member_of=0)
    images.still = {(NEW, 0)}
    assert images.select(at(0), [0, 60, 40, 20]) == [[0], [20, 40]]


def test_a_new_representative_is_matched_with_the_weakly_connected_members_of_the_clusters_that_it_meets():
    images = along_a_street([0, 10, 20])
    images.put(1, at(0), matched=[0, 10], member_of=0)
    images.put(2, at(0), matched=[0, 10, 20], member_of=0)
    images.put(11, at(10), matched=[10], member_of=10)
    assert images.select(at(30), [0]) == [[0], [1]]


def test_large_clusters_give_a_new_representative_a_limited_round_of_their_latest_members():
    images = Collection()
    for representative in (0, 100):
        images.put(representative, at(0))
        for member in range(representative + 1, representative + 21):
            images.put(member, at(0), matched=[representative], member_of=representative)
    assert images.select(at(30), [0, 100]) == [[0, 100], [*range(5, 21), *range(105, 114)]]


# Frames of a stream


@pytest.mark.parametrize("loop", [False, True])
def test_a_frame_gets_two_small_rounds_unless_a_probe_finds_a_loop(loop):
    starts = [60, 55, 50, 10, 20, 30, 40]
    images = along_a_street(starts, enough_shared_tracks=100, exhaustive_up_to_images=16)
    images.put(1)
    images.put(2, at(150) if loop else None)
    images.put(3)
    rounds = images.select(at(70), [*starts, 1, 2, 3], frame=True)
    assert rounds[:2] == [[60, 55, 50], [40, 30, 1, 2]]
    assert rounds[2:] == ([[20, 10], [3]] if loop else [])


# Pairs that a worker failed at


def test_a_retried_pair_that_passes_is_expanded_from_both_ends_though_a_neighbour_was_removed():
    images = Collection()
    images.put(0, at(0))
    images.put(1, at(95))
    images.put(2, at(30), matched=[0], neighbours=[1])
    images.put(3, at(60), neighbours=[2, 0, 10, 11, 12, 13])
    images.match(3, 1)
    images.graph.note_tried(3, 2)
    assert images.answer(RetrySearch(images.graph, 3).rounds([(3, 2)]), 3) == [[2], [0], [(2, 1)]]


# Whole collections


def test_no_pair_is_tried_twice_whether_it_passed_or_failed():
    """Photos and frames, some near-identical and some of nothing known, with rankings and predictions that mislead."""
    images, random, counted = Collection(), np.random.default_rng(0), 0
    starts = random.integers(0, 150, 120) * 5
    images.still = {(a, b) for a in range(120) for b in range(a) if starts[a] == starts[b]}
    images.failing = {(a, b) for a in range(120) for b in range(a) if random.random() < 0.3}
    for image, start in enumerate(starts):
        ranking = np.argsort(abs(starts[:image] - start) + random.normal(0, 100, image)).tolist()
        images.select(at(start) if image % 10 else elsewhere(image), ranking, image=image, frame=image % 4 == 1)
        counted += images.selection.tried
    failed = [pair for pair in images.tried if len(images.result(*pair).matches) == 0]
    assert 100 < len(failed) < len(images.tried) - 100
    assert len(set(images.tried)) == len(images.tried) == counted


def test_a_small_set_is_matched_exhaustively():
    assert match_all(collect(street(12, 1.5), WALL), launch()).tried == 12 * 11 / 2


@pytest.mark.parametrize("shuffled", [False, True])
def test_covisibility_connects_a_survey_with_few_tries(shuffled):
    images = collect(survey(120, 2.5, width=20), WALL)
    images = images.reordered(np.random.default_rng(0).permutation(120)) if shuffled else images
    ours = match_all(images, launch())
    assert len(images.pairs) == ours.tried, "no pair is tried twice: `pairs` has each once, failed ones too"
    plain = match_all(images, launch(matching={"selection": {"strategy": "top-k"}}))
    assert ours.tried < plain.tried / 2
    assert all(view.registrable for view in ours.graph.views.values())
    strong = [(i, j) for step in plain.steps for i, j, matches in step if len(matches) >= 60]
    assert np.mean([ours.graph.patches.covisibility(i).shared_tracks.get(j, 0) >= 30 for i, j in strong]) > 0.93


def test_near_identical_images_form_clusters_whose_members_meet_other_clusters():
    path = np.repeat(street(12, 1.5), 5, axis=0)
    graph = match_all(collect(path, WALL).reordered(np.random.default_rng(0).permutation(60)), launch()).graph
    representatives = {image for image, view in graph.views.items() if view.representative == image}
    assert len(representatives) == 12
    assert all(len(graph.inlier_counts[image]) >= 2 for image in set(graph.views) - representatives)
    assert len(match_all(collect(path, WALL), launch(matching={"selection": {"clusters": False}})).graph.members) == 0
