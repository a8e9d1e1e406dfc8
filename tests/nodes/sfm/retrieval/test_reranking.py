import numpy as np
import pytest

from covimap.nodes.sfm.retrieval import asmk
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.protocol import codec
from covimap.protocol.tables import Codebook, Signature

COUNT = 60


class Clutter:
    """Each of the last 20 images has a twentieth of its features in common with the one 40 before it."""

    def __init__(self):
        random = np.random.default_rng(0)
        words = random.uniform(0, 70, (200, 128))
        styles = random.uniform(0, 8, (COUNT, 1, 128))  # of the whole picture, as its light is
        self.found = words[random.integers(200, size=(COUNT, 600))] + random.uniform(0, 60, (COUNT, 600, 128)) + styles
        self.found[40:, :30] = self.found[:20, :30] + random.uniform(0, 6, (20, 30, 128))

    def descriptors(self, image):
        return self.found[image].astype(np.uint8)

    def vector(self, image):
        return None


def retrieved(reranked=500, frame=False):
    retriever = Retriever(Clutter(), RetrievalOptions(reranked=reranked))
    return retriever, [list(retriever.add(image, lambda _: False, frame=frame)) for image in range(COUNT)]


@pytest.mark.parametrize(("reranked", "least", "most"), [(500, 19, 20), (0, 0, 12)])
def test_a_small_common_part_is_found_among_clutter(reranked, least, most):
    _, ranked = retrieved(reranked)
    assert least <= sum(ranked[image][0] == image - 40 for image in range(40, COUNT)) <= most


def test_frames_alone_learn_no_tree_and_the_first_photo_does():
    retriever, _ = retrieved(frame=True)
    assert retriever.version.codebook.tree is None
    assert next(iter(retriever.add(59, lambda _: False))) == 19
    assert retriever.version.codebook.tree is not None


def test_a_restart_ranks_as_before():
    retriever, ranked = retrieved()
    stored = codec.unpack(codec.pack(retriever.version.codebook), Codebook)
    restarted = Retriever(Clutter(), RetrievalOptions())
    restarted.restore(stored, [row for row in retriever.version.unsaved.items() if row[0] < 59])
    assert list(restarted.add(59, lambda _: False)) == ranked[59]


def test_the_kernel_is_one_for_the_same_image_and_nothing_for_one_without_features():
    images = Clutter()
    tree = asmk.learn_tree(images, range(COUNT), 0)
    own, empty = asmk.signature(tree, images.descriptors(0)), asmk.signature(tree, np.zeros((0, 0), np.uint8))
    assert asmk.similarities(own, [own, empty]) == pytest.approx([1, 0])
    assert asmk.learn_tree(images, [0], 0) is None


def test_stored_signatures_are_not_computed_again_and_few_stay_in_memory(monkeypatch):
    retriever, ranked = retrieved()
    version, computed, real = retriever.version, [], asmk.signature
    stored = codec.unpack(codec.pack(version.unsaved_signatures), dict[int, Signature])
    restarted = Retriever(Clutter(), RetrievalOptions(), lambda _, image: stored[image] if image < 59 else None)
    restarted.restore(version.codebook, [row for row in version.unsaved.items() if row[0] < 59])
    monkeypatch.setattr(asmk, "signature", lambda *given: computed.append(1) or real(*given))
    monkeypatch.setattr("covimap.nodes.sfm.retrieval.retriever._KEPT_SIGNATURES", 10)
    assert list(restarted.add(59, lambda _: False)) == ranked[59] and len(computed) == 1
    restarted.version.note_saved()
    assert len(restarted.version.signatures) == 10
