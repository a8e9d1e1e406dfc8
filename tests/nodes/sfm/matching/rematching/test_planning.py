from collections import defaultdict

import pytest

from covimap.nodes.sfm.matching.rematching import rankings
from covimap.nodes.sfm.matching.rematching.planning import MAX_TRIES, PASSES, Pass, Planner, Standing, Try
from covimap.protocol.tables import FramePlace, Photo, RematchedPair, ViewGraphNode


class Known:
    def __init__(self, ranked=None, pairs=None, failed=()):
        self.ranked, self.pairs, self.failed, self.done = ranked or {}, pairs or {}, failed, defaultdict(list)

    def view(self, image):
        tried = {sum(pair) - image for pair in [*self.pairs, *self.failed] if image in pair}
        return ViewGraphNode(image, self.ranked.get(image, []), tried=tried)

    def inlier_counts(self, image):
        return {sum(pair) - image: count for pair, count in self.pairs.items() if image in pair}

    def tries(self, image):
        return self.done[image]

    def note(self, tries, kind, matches=0):
        for one in tries:
            self.done[one.seeker].append(RematchedPair(one.other, kind, one.sought, matches))
        return tries


ONE_LEFT = Standing({**dict.fromkeys(range(40), 0), 40: -1})


def others(tries):
    return [one.other for one in tries]


def test_a_whole_map_and_a_turn_on_the_spot_leave_nothing_to_try():
    assert not Standing(dict.fromkeys(range(5), 3)).seekers
    assert not Standing(dict.fromkeys(range(5), -1), unmoved=frozenset(range(5))).seekers
    assert Standing({0: 1, 1: 1, 2: 0, 3: 0, 4: 0, 5: -1}).leftovers == [[0, 1], [5]]


def test_a_pair_that_failed_is_tried_again_only_with_other_features():
    planner = Planner(Known({40: [1, 2, 3]}, failed=[(40, 1)]), ONE_LEFT)
    assert others(planner.seek(Pass("first", 2), [])) == [2, 3]
    assert others(planner.seek(Pass("faint", 2), [])) == [1, 2]


def test_what_several_rankings_agree_on_goes_first():
    planner = Planner(Known({40: [1, 2]}), ONE_LEFT)
    assert others(planner.seek(Pass("faint", 1), [{40: [3, 2]}])) == [2]


def test_nothing_is_tried_twice_and_no_worse_pair_takes_its_place():
    known = Known({40: list(range(40))})
    for wave in PASSES:
        known.note(Planner(known, ONE_LEFT).seek(wave, []), wave.kind)
    assert len(known.done[40]) == 8 + 4 + 4
    assert not any(Planner(known, ONE_LEFT).seek(wave, []) for wave in PASSES)


def test_a_stranger_stops_costing_however_its_neighbours_change():
    known = Known()
    for start in range(0, 40, 4):
        known.ranked[40] = list(range(start, 40))
        known.note(Planner(known, ONE_LEFT).seek(Pass("learned", 4), []), "learned")
    assert len(known.done[40]) == MAX_TRIES


def test_a_pair_of_twins_stays_withheld():
    standing = Standing(ONE_LEFT.models, barred=frozenset({(40, 1)}))
    assert others(Planner(Known({40: [1, 2]}), standing).seek(Pass("faint", 2), [])) == [2]


def test_weak_links_are_tried_before_any_likeness():
    standing = Standing(ONE_LEFT.models, weak_links=frozenset({(8, 7)}))
    first = next(wave for wave in PASSES if wave.kind == "learned")
    assert Planner(Known({40: [1, 2]}), standing).seek(first, []) == [Try(8, 7)]


def test_both_ends_of_a_new_link_meet_their_best_partners():
    known = Known(pairs={(1, 0): 90, (2, 1): 300, (3, 1): 20, (5, 4): 200})
    known.note([Try(4, 1)], "learned", matches=100)
    support = Planner(known, Standing({0: 0, 1: 0, 2: 0, 3: 0, 4: 1, 5: 1})).support("learned")
    assert {one.pair for one in support} == {(2, 1), (1, 0), (4, 2), (5, 4), (5, 1)}


def test_neighbours_in_time_and_place():
    photos = {n: Photo("", "", 1, 1, gps=(50 + (n * 7 % 10) / 1e4, 8.0, None)) for n in range(10)}
    photos |= {n: Photo("", "", 1, 1, frame=FramePlace(1, n, n - 1)) for n in (10, 11)}
    assert rankings.by_order(photos, [9, 10]) == {9: [8, 7, 6], 10: [11]}
    assert rankings.by_position(photos, [0, 10])[0][:3] == [3, 6, 9]


def test_guesses_in_a_crowd_stop_after_so_many_have_failed_and_verified_pairs_are_still_tried():
    standing = Standing({**dict.fromkeys(range(40), 0), **dict.fromkeys(range(40, 240), -1)})
    known = Known({image: list(range(40)) for image in range(40, 240)})
    for pass_ in PASSES[:4]:
        known.note(Planner(known, standing).seek(pass_, []), pass_.kind)
    kinds = [done.kind for tries in known.done.values() for done in tries]
    assert (kinds.count("first"), kinds.count("faint")) == (64 + 240 // 4, 24 + 240 // 16)
    known.pairs[239, 30] = 20
    assert Planner(known, standing).seek(Pass("faint", 2), []) == [Try(239, 30)]
    assert len(Planner(known, standing).seek(Pass("learned", 2), [])) == 400


@pytest.mark.parametrize(
    ("posed", "camera_of", "sought"),
    [
        (40, lambda image: (image, f"size {image % 3}"), False),
        (12, lambda image: (image, f"size {image % 3}"), True),
        (40, lambda image: (image, "one zoom lens"), True),
        (40, lambda image: (image % 3, f"phone {image % 3}"), True),
    ],
    ids=["a large crowd", "a small crowd", "a zoom", "three phones"],
)
def test_low_contrast_features_are_spent_on_a_large_crowd_only_at_its_weak_links(posed, camera_of, sought):
    images = {**dict.fromkeys(range(posed), (0, "")), 40: (-1, "weak_pair")}
    standing = Standing.of(images, map(camera_of, range(posed)), barred=[], weak_links=[(8, 7)])
    planner = Planner(Known({40: [1]}), standing)
    assert planner.seek(Pass("faint", 2), []) == [Try(8, 7), *[Try(40, 1)] * sought]
    assert Try(40, 1) in planner.seek(Pass("learned", 2), [])


def test_a_photo_that_fits_only_when_flipped_is_not_given_a_pose_by_its_symmetric_details():
    images = {0: (0, ""), 1: (0, ""), 2: (-1, "few_points"), 3: (-1, "few_points")}
    standing = Standing.of(images, cameras=[], barred=[], fit_flipped=[1, 2])
    assert standing.leftovers == [[3]] and standing.apart(3, 1)


def test_only_the_leftovers_that_something_new_concerns_are_planned_again():
    before = Standing({**dict.fromkeys(range(10), 0), 10: -1, 11: -1, 12: 1, 13: 1})
    known = Known({14: [10, 12], 15: [0, 13]})
    assert before.since(before, known).leftovers == []
    assert Standing({**before.models, 14: -1}).since(before, known).leftovers == [[14]]
    assert Standing({**before.models, 15: 0}).since(before, known).leftovers == [[12, 13]]
    overtaken = Standing({**before.models, **dict.fromkeys(range(20, 30), 1)})
    assert overtaken.since(before, known).leftovers == [list(range(10))]
