"""The mapping node under random events."""

from dataclasses import replace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from covimap.tools.bench.replay import match_all
from covimap.tools.synthetic.paths import street
from tests.durability.mapping_bench import mapping_bench
from tests.scenes import WALL, collect, launch

COUNT = 14
ENDS_FIRST = [0, 1, 2, 3, 13, 12, 11, 10, 4, 5, 6, 7, 8, 9]


@pytest.fixture(scope="module")
def matched():
    images = collect(street(COUNT, 3.0), replace(WALL, landmarks_in_view=400))
    return images, [pair for step in match_all(images, launch()).steps for pair in step]


def play(matched, order, events):
    with mapping_bench(*matched) as bench:
        for view, following in zip(order, events, strict=True):
            bench.add(view)
            for event in following:
                if isinstance(event, str):
                    getattr(bench, event)()
                elif bench.ids:
                    bench.remove(sorted(bench.ids)[event % len(bench.ids)])
        bench.settle()
        assert bench.verify().keys() == set(bench.ids.values())
        assert bench.mapping.progress.counters["images"] == COUNT
        return bench.mapping.progress.counters, bench.verify()


@pytest.mark.parametrize("event", ["restart", "unload"])
def test_models_merge_once_however_often_they_leave_memory(matched, event):
    events = [["settle", event] if n in (3, 7) else [event, "drain"] for n in range(COUNT)]
    counters, placements = play(matched, ENDS_FIRST, events)
    assert counters["merges"] == 1
    assert [placement.model for placement in placements.values()] == [0] * COUNT


event = st.sampled_from(["drain", "drain", "settle", "restart", "unload"]) | st.integers(
    0, COUNT
)  # a number removes an image


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(COUNT)), st.lists(st.lists(event, max_size=2), min_size=COUNT, max_size=COUNT))
@example(ENDS_FIRST, [[]] * 7 + [["settle"]] + [["drain"]] * 4 + [["drain", 5, "restart"], [0, "restart", 3]])
def test_the_stored_map_stays_sound_under_registering_merging_removing_and_restarting(matched, order, events):
    play(matched, order, events)
