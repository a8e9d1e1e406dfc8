from contextlib import suppress

import pytest

from covimap.nodes.sfm.matching.selection import PairSelection, predict_first_round
from covimap.nodes.sfm.matching.view_graph import ViewGraph
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.tools.bench.replay import match_all
from covimap.tools.synthetic.paths import survey
from tests.nodes.sfm.matching.made_up import NEW, Collection, at
from tests.scenes import WALL, collect, launch


@pytest.mark.parametrize("frame", [False, True])
@pytest.mark.parametrize("options", [{}, {"exhaustive_up_to_images": 10}, {"strategy": "top-k", "neighbours": 6}])
def test_the_first_round_of_a_waiting_image_is_known(options, frame):
    images = Collection(**options)
    for image in range(8):
        images.put(image)
    images.put(8, member_of=3)
    ranking = [8, 7, 3, 6, 5, 4, 2, 1, 0]
    predicted = predict_first_round(images.graph, NEW, ranking, 1, frame)
    assert [other for _, other in predicted] == images.select(at(0), ranking, frame=frame)[0]


def test_most_pairs_of_later_rounds_are_foreseen_and_that_changes_no_choice():
    images, settings = collect(survey(60, 2.0), WALL), launch()
    retriever, graph = Retriever(images, settings.retrieval), ViewGraph(settings.matching.selection)
    later, predicted = set(), set()
    for image, features in enumerate(images.features):
        nearest = retriever.add(image, lambda other: graph.views[other].representative != other)
        selection = PairSelection(graph, image, features.keypoints.xy, nearest)
        rounds, waits = selection.rounds(), 0
        with suppress(StopIteration):
            pairs = next(rounds)
            while True:
                later.update(pairs if waits > 1 else ())
                predicted.update(set(selection.predict_pairs()) - set(pairs))
                pairs, waits = rounds.send({pair: images.pair(*pair, settings) for pair in pairs}), waits + 1
    assert len(later & predicted) > len(later) / 2 > 5
    assert graph.views == match_all(images, settings).graph.views
