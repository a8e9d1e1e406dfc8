import numpy as np

from covimap.nodes.sfm.scene.changes import Change, Changes


def test_a_cursor_follows_only_its_kinds_of_change():
    changes = Changes({})
    posed, repaired = changes.cursor("posed", Change.REGISTERED), changes.cursor("repaired", Change.REPAIRED)
    manual = changes.cursor("manual")
    for image, kind in enumerate([Change.REGISTERED, Change.RESTRUCTURED, Change.REESTIMATED, Change.REFINED]):
        changes.record(kind, [image])
    assert (posed.images, repaired.images, manual.images) == ({0}, {1, 2}, set())


def test_a_name_has_one_cursor_which_follows_further_kinds_from_then_on():
    changes = Changes({})
    first = changes.cursor("a", Change.MATCHED)
    changes.record(Change.REFINED, [1])
    assert changes.cursor("a", Change.REFINED) is first is changes.cursor("a")
    changes.record(Change.MATCHED, [2])
    changes.record(Change.REFINED, [3])
    assert first.images == {2, 3}


def test_taking_returns_each_image_once_in_order_and_moves_no_other_cursor():
    changes = Changes({})
    first, second = (changes.cursor(name, Change.MATCHED) for name in "ab")
    changes.record(Change.MATCHED, np.array([64, 3, 9, 3]))
    assert first.take([]) == []
    assert first.take(np.array([9, 5])) == [9]
    taken = first.take()
    assert taken == [3, 64] and all(type(image) is int for image in taken)
    assert (first.images, second.images) == (set(), {3, 9, 64})


def test_a_memo_loses_only_the_entries_beside_a_change_of_its_kinds():
    changes = Changes({1: [7], 7: [1], 8: []})
    brief, lasting = changes.memo(until=Change.REPAIRED), changes.memo()
    brief[1] = lasting[1] = "tried"
    changes.record(Change.REGISTERED, [1])
    changes.record(Change.RESTRUCTURED, [8])
    assert brief == {1: "tried"}
    changes.record(Change.RESTRUCTURED, [7])
    assert (brief, lasting) == ({}, {1: "tried"})


def test_a_removed_image_leaves_every_cursor_and_memo_and_its_stored_row():
    changes = Changes({})
    cursors, memo = [changes.cursor(name, Change.MATCHED) for name in "ab"], changes.memo()
    changes.record(Change.MATCHED, [1, 2])
    memo.update({1: "x", 2: "y"})
    changes.take_unsaved()
    changes.remove_image(1)
    changes.remove_image(5)
    assert [cursor.images for cursor in cursors] == [{2}, {2}] and memo == {2: "y"}
    assert changes.take_unsaved() == {1: []}


def test_rewinding_undoes_records_and_takes_and_can_be_repeated():
    changes = Changes({})
    cursor = changes.cursor("a", Change.MATCHED)
    changes.record(Change.MATCHED, [1, 2])
    mark = changes.mark()
    for _ in range(2):
        cursor.take([1])
        changes.record(Change.MATCHED, [3])
        changes.take_unsaved()
        changes.rewind(mark)
        assert cursor.images == {1, 2}
        assert changes.take_unsaved() == {1: ["a"], 3: []}, "what was saved meanwhile is saved again"


def test_only_images_whose_consumers_have_changed_are_to_be_saved():
    changes = Changes({})
    first = changes.cursor("a", Change.MATCHED)
    changes.cursor("b", Change.MATCHED | Change.REFINED)
    changes.record(Change.MATCHED, [1])
    changes.record(Change.REFINED, [2])
    assert changes.take_unsaved() == {1: ["a", "b"], 2: ["b"]}
    changes.record(Change.MATCHED, [1])
    assert changes.take_unsaved() == {}
    first.take()
    assert changes.take_unsaved() == {1: ["b"]}
