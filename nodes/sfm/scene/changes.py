"""The record of what has changed in a reconstruction, with a cursor for each step of the mapper that follows it."""

from collections.abc import Collection, Iterable, Mapping
from enum import Flag, auto
from typing import Any


class Change(Flag):
    """What can happen to an image."""

    NONE = 0
    MATCHED = auto()  # it has no pose, and a new verified pair
    CONNECTED = auto()  # it has a pose, and a pair with another such image that has not been checked
    REMATCHED = auto()  # re-matching has given one of its pairs more matches
    REGISTERED = auto()
    UNREGISTERED = auto()
    RESTRUCTURED = auto()  # a merge, a loop, a split or new matches have changed how it is tied to its model
    REESTIMATED = auto()  # its pose or its camera has been solved afresh
    DISTURBED = auto()  # a neighbour has lost its pose, or its position on Earth has changed
    REFINED = auto()
    REPAIRED = RESTRUCTURED | REESTIMATED
    ANY = MATCHED | CONNECTED | REMATCHED | REGISTERED | UNREGISTERED | REPAIRED | DISTURBED | REFINED


class Cursor:
    """The `images` with a change of one of the `kinds` that one consumer has not dealt with yet.

    A `lasting` cursor may hold an image for ever, so its consumer has to `require` the images that it works on.
    """

    def __init__(self, kinds: Change, unsaved: set[int]) -> None:
        self.kinds, self.lasting = kinds, False
        self.images: set[int] = set()
        self._unsaved = unsaved

    def add(self, images: Iterable[int]) -> None:
        new = set(map(int, images)) - self.images
        self.images |= new
        self._unsaved |= new

    def take(self, among: Iterable[int] | None = None) -> list[int]:
        """Move past all the images, or past those `among` the given ones, and return them sorted."""
        taken = sorted(self.images if among is None else self.images.intersection(map(int, among)))
        self.images.difference_update(taken)
        self._unsaved.update(taken)
        return taken


class Changes:
    """A log that keeps each image once for each consumer that has yet to see it. It is stored with the map.

    `neighbours` holds the images that each one matches.
    """

    def __init__(self, neighbours: Mapping[int, Iterable[int]]) -> None:
        self._neighbours = neighbours
        self.cursors: dict[str, Cursor] = {}
        self._unsaved: set[int] = set()
        self._memos: list[tuple[dict[int, Any], Change]] = []

    def cursor(self, name: str, kinds: Change = Change.NONE, *, lasting: bool = False) -> Cursor:
        """Return the cursor of the consumer with this stored name, which follows these kinds of change from now on."""
        cursor = self.cursors.setdefault(name, Cursor(Change.NONE, self._unsaved))
        cursor.kinds |= kinds
        cursor.lasting |= lasting
        return cursor

    def unfinished(self) -> set[int]:
        """Return the images that some consumer is about to work on."""
        return set().union(*(cursor.images for cursor in self.cursors.values() if not cursor.lasting))

    def memo(self, until: Change = Change.NONE) -> dict[int, Any]:
        """Return a dictionary by image, in which a consumer notes what it has tried. It is not stored.

        An entry goes with its image, and at a change of the kinds `until` to that image or to one that it matches.
        """
        self._memos.append((memo := dict[int, Any](), until))
        return memo

    def record(self, kind: Change, images: Collection[int]) -> None:
        for cursor in self.cursors.values():
            if cursor.kinds & kind:
                cursor.add(images)
        if memos := [memo for memo, until in self._memos if memo and until & kind]:
            around = set(images).union(*(self._neighbours.get(image, ()) for image in images))
            for memo in memos:
                for image in memo.keys() & around:
                    del memo[image]

    def remove_image(self, image: int) -> None:
        for cursor in self.cursors.values():
            cursor.take([image])
        for memo, _ in self._memos:
            memo.pop(image, None)

    def mark(self) -> dict[str, set[int]]:
        """Return the state of all cursors, for `rewind`."""
        return {name: cursor.images.copy() for name, cursor in self.cursors.items()}

    def rewind(self, mark: Mapping[str, set[int]]) -> None:
        for name, images in mark.items():
            self.cursors[name].take(self.cursors[name].images - images)
            self.cursors[name].add(images)

    def take_unsaved(self) -> dict[int, list[str]]:
        """Return the consumers that have yet to see each image, for the images where that may have changed."""
        due = {i: [name for name, cursor in self.cursors.items() if i in cursor.images] for i in sorted(self._unsaved)}
        self._unsaved.clear()
        return due
