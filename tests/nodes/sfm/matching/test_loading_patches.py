"""The patch graph holds only the surroundings of recent matches, and loads others from the stored pairs."""

from covimap.nodes.sfm.matching import view_graph
from tests.nodes.sfm.matching.made_up import Collection, at


class Stored(Collection):
    def __init__(self):
        super().__init__()
        self.graph = view_graph.ViewGraph(self.graph.options, self)

    def positions(self, image):
        return self.xy(image)

    def matches(self, pair):
        return self.result(*pair).matches


def street(images):
    for image in range(60):
        images.put(image, at(25 * image), matched=range(max(image - 2, 0), image))
    return images


def test_a_return_to_an_unloaded_place_chooses_the_same_pairs(monkeypatch):
    monkeypatch.setattr(view_graph, "_LOADED_IMAGES", 8)
    whole, bounded = street(Collection()), street(Stored())
    bounded.graph.unload_oldest()
    assert [image for image in range(60) if image in bounded.graph.patches] == list(range(52, 60))
    ranking = [10, 50, 51, 52, 53, 54, 55, 8, 12, 7, 13]
    rounds = whole.select(at(250), ranking)
    assert {8, 12} <= {other for pairs in rounds[1:] for other in pairs}
    assert bounded.select(at(250), ranking) == rounds
    assert 30 not in bounded.graph.patches


def test_an_unloaded_image_can_be_removed(monkeypatch):
    monkeypatch.setattr(view_graph, "_LOADED_IMAGES", 8)
    images = street(Stored())
    images.graph.unload_oldest()
    images.graph.remove(10)
    images.graph.load_around(11)
    assert 10 not in images.graph.patches.covisibility(11).patches and 9 in images.graph.patches
