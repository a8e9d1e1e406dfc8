import cv2
import numpy as np
import pytest

from covimap.nodes.extraction.features import extract
from covimap.nodes.extraction.options import ExtractionOptions
from covimap.nodes.geometry.likeness import mirror_votes, mirrored
from covimap.nodes.mapping.mapper import Mapper
from covimap.nodes.mapping.twins.mirrors import Mirrors
from covimap.nodes.mapping.twins.witness import no_descriptors
from tests.nodes.mapping.sites import Site, options
from tests.scenes import check_invariants

SITE = Site.street(7, step=1.0)
LOOKS = np.random.default_rng(0).integers(0, 90, (len(SITE.xyz), 128), np.uint8)


def test_a_flipped_picture_is_found_mirrored():
    picture = cv2.resize(
        np.random.default_rng(0).integers(0, 255, (40, 50), np.uint8), None, fx=6, fy=6, interpolation=2
    )
    files = (cv2.imencode(".png", cut)[1].tobytes() for cut in (picture, picture[9:, 9:], picture[9:, :8:-1]))
    first, plain, flipped = (extract(file, ExtractionOptions()).descriptors for file in files)
    for votes, other in ((mirror_votes(first[:100], plain), 1), (mirror_votes(first[:100], flipped), 0)):
        assert votes[other] <= 2
        assert votes[1 - other] > 50


def mapped(order, flipped, unmatched=()):
    """The flipped photos match the others, as they do on a symmetric building."""

    def descriptors(image):
        looks = LOOKS[SITE.landmarks[image]]
        return mirrored(looks) if image in flipped else looks

    mapper, pairs = Mapper(options(), descriptors), [p for p in SITE.pairs() if not set(unmatched) & set(p[:2])]
    for image in order:
        mapper.add_image(image, SITE.photo(image), SITE.keypoints(image))
        mapper.add_pairs([p for p in pairs if image in p[:2] and set(p[:2]) <= mapper.scene.pairs.keys()])
        mapper.advance()
    mapper.settle()
    check_invariants(mapper.scene)
    return mapper.scene


@pytest.mark.parametrize("order", [range(7), [2, 3, 5, 0, 1, 4, 6]], ids=["among the others", "first"])
def test_the_fewer_photos_are_the_mirrored_ones_whenever_they_come(order):
    scene = mapped(order, {2, 3, 5})
    assert scene.pending == dict.fromkeys([2, 3, 5], "mirrored")
    assert SITE.error(scene, [0, 1, 4, 6]) < 0.02


def test_a_mirrored_photo_that_matches_nothing_is_recognised():
    assert mapped(range(7), {3}, unmatched=[3]).pending == {3: "mirrored"}


def test_the_halves_of_a_symmetric_building_are_not_taken_for_mirrored(monkeypatch):
    """The last photo mirrors the first a little more clearly than the two in the middle resemble each other."""

    def lead(_, later, earlier, voters):
        return {(6, 0): -0.3, (4, 3): 0.22}.get((later, earlier), 0.5 if later - earlier == 1 else 0.05)

    monkeypatch.setattr(Mirrors, "_count", lead)
    scene = mapped(range(7), set())
    assert Mirrors(scene, no_descriptors).note_pairs([(6, 0)]) == set()
    assert not scene.pending
