"""A view graph over made-up images, each a list of the scene points that it sees."""

from contextlib import suppress

import numpy as np

from covimap.nodes.sfm.matching.options import SelectionOptions
from covimap.nodes.sfm.matching.selection import PairSelection
from covimap.nodes.sfm.matching.view_graph import ViewGraph, pair_id
from covimap.protocol.messages import NO_PAIR, Pair
from covimap.protocol.tables import ViewGraphNode

NEW = 999


def at(start, length=100):
    """What an image sees of a street. Images with starts 30 apart have 70 points in common."""
    return list(range(start, start + length))


def elsewhere(image):
    """Points that no other image sees."""
    return at(-1000 * (image + 1))


class Collection:
    """A pair's matches are its common points, of which it needs 15. Keypoints lie in a row, 7 or so to a patch."""

    def __init__(self, **options):
        self.graph = ViewGraph(SelectionOptions(**{"exhaustive_up_to_images": 0} | options))
        self.points = {}
        self.still = set()  # pairs with next to no motion
        self.failing = set()  # pairs that fail whatever they have in common
        self.tried = []  # every pair that a selection has asked for

    def result(self, first, second):
        if (first, second) in self.failing:
            return NO_PAIR
        _, *rows = np.intersect1d(self.points[first], self.points[second], return_indices=True)
        motion = 0.01 if (first, second) in self.still else 0.3
        return Pair(np.column_stack(rows).astype(np.uint16), motion) if len(rows[0]) >= 15 else NO_PAIR

    def xy(self, image):
        return np.array([[10 * n, 0] for n in range(len(self.points[image]))], np.float32).reshape(-1, 2)

    def put(self, image, points=None, *, matched=(), neighbours=(), registrable=False, member_of=None):
        """Set an image into the graph, without selection. It ranks its neighbours above any new image."""
        self.points[image] = elsewhere(image) if points is None else points
        representative = image if member_of is None else member_of
        view = ViewGraphNode(representative, list(neighbours), [1.0] * len(neighbours), registrable=registrable)
        self.graph.add_view(image, view)
        if member_of is None:
            self.graph.represent(image, self.xy(image))
        for other in matched:
            self.match(image, other)

    def match(self, a, b):
        """Returns the images that became registrable."""
        pair = pair_id(a, b)
        self.graph.note_tried(*pair)
        self.graph.add_pair(*pair, self.result(*pair).matches)
        return self.graph.simulate_registration(pair)

    def select(self, points, ranking, *, image=NEW, frame=False):
        """Run a new image's selection. Returns its rounds."""
        self.points[image] = points
        similarities = {other: 0.9 - rank / 1000 for rank, other in enumerate(ranking)}
        self.selection = PairSelection(self.graph, image, self.xy(image), similarities, frame=frame)
        return self.answer(self.selection.rounds(), image)

    def answer(self, generator, image):
        """The rounds that a search asks for, in which a pair of the image with an older one is named by the older."""
        rounds, results = [], None
        with suppress(StopIteration):
            while pairs := generator.send(results):
                rounds.append([second if first == image else (first, second) for first, second in pairs])
                assert len(rounds) < 100, "the selection does not end"
                self.tried += pairs
                results = {pair: self.result(*pair) for pair in pairs}
        return rounds

    def registrable(self):
        return {image for image, view in self.graph.views.items() if view.registrable}
