from itertools import combinations

import cv2
import numpy as np
import pytest

from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.geometry.descriptor_matching import mirror_votes, mirrored
from covimap.nodes.sfm.mapping.mapper import Mapper
from tests.nodes.sfm.geometry.truth import SIZE, pose_at
from tests.nodes.sfm.mapping.sites import Site, options
from tests.scenes import check_invariants


def test_a_flipped_picture_is_found_mirrored():
    picture = cv2.resize(
        np.random.default_rng(0).integers(0, 255, (40, 50), np.uint8), None, fx=6, fy=6, interpolation=2
    )
    files = (cv2.imencode(".png", cut)[1].tobytes() for cut in (picture, picture[9:, 9:], picture[9:, :8:-1]))
    first, plain, flipped = (extract(file, ExtractionOptions()).descriptors for file in files)
    for votes, other in ((mirror_votes(first[:100], plain), 1), (mirror_votes(first[:100], flipped), 0)):
        assert votes[other] <= 2
        assert votes[1 - other] > 50


class Facade(Site):
    """A walk past a facade whose halves mirror each other in a `symmetric` share of their landmarks, built to 2 cm.

    Matching goes by looks, so a `flipped` photo matches the other half.
    """

    def __init__(self, places, flipped=(), symmetric=0.7):
        random = np.random.default_rng(0)
        left = random.uniform((-11, -4, 8), (0, 4, 13), (500, 3))
        right = left * (-1, 1, 1) + random.normal(0, 0.02, left.shape)
        path = [pose_at([x, 0.3 * np.sin(n), 0.3 * np.cos(2 * n)]) for n, x in enumerate(places)]
        super().__init__(path, np.vstack([left, right]))
        self.flipped = flipped
        twinned = random.random(500) < symmetric
        self.twinned = np.tile(twinned, 2)
        # A look is a row of `_patterns`, or its complement for that row's mirror image.
        self._looks = np.concatenate([np.arange(500), np.where(twinned, ~np.arange(500), 500 + np.arange(500))])
        self._patterns = random.integers(0, 90, (1000, 128), np.uint8)
        for image in range(len(path)):
            order = random.permutation(len(self.xy[image]))  # the first features vote, and should lie all over
            self.landmarks[image], self.xy[image] = self.landmarks[image][order], self.xy[image][order]
        for image in flipped:
            self.xy[image][:, 0] = SIZE[0] - self.xy[image][:, 0]

    def looks(self, image):
        looks = self._looks[self.landmarks[image]]
        return ~looks if image in self.flipped else looks

    def descriptors(self, image):
        patterns = self._patterns[np.maximum(looks := self.looks(image), ~looks)]
        return np.where(looks[:, None] < 0, mirrored(patterns), patterns)

    def pairs(self):
        found = []
        for second, first in combinations(range(len(self.path)), 2):
            _, *rows = np.intersect1d(self.looks(first), self.looks(second), return_indices=True)
            found += [(first, second, np.column_stack(rows))] * (len(rows[0]) >= 15)
        return found

    def add(self, mapper, images):
        pairs = self.pairs()
        for image in images:
            mapper.add_image(image, self.photo(image), self.keypoints(image))
            mapper.add_pairs([p for p in pairs if image in p[:2] and set(p[:2]) <= mapper.scene.pairs.keys()])
            mapper.advance()
        mapper.settle()
        check_invariants(mapper.scene)
        return mapper

    def map(self, order=None):
        return self.add(Mapper(options(), self.descriptors), range(len(self.path)) if order is None else order)


WALK = np.linspace(-4, 4, 9)


@pytest.mark.parametrize("order", [range(9), [2, 6, 5, 0, 1, 3, 4, 7, 8]], ids=["among the others", "first"])
@pytest.mark.parametrize("flipped", [(2,), (2, 5, 6)])
def test_the_fewer_photos_are_the_mirrored_ones_whenever_they_come(order, flipped):
    site = Facade(WALK, flipped)
    scene = site.map(order).scene
    assert scene.pending == dict.fromkeys(flipped, "mirrored")
    assert scene.fit_flipped == set(flipped) and not any(scene.pairs[image] for image in flipped)
    assert site.error(scene, sorted(set(range(9)) - set(flipped))) < 0.02


def test_a_mirrored_photo_whose_pose_comes_from_its_weaker_features_is_excluded_too():
    """Its strongest features, which the test of the two fits matches anew, have no symmetric partner."""
    site = Facade(WALK, (2,), symmetric=0.4)
    real = site.descriptors
    site.descriptors = lambda image: real(image)[: np.count_nonzero(~site.twinned[site.landmarks[image]])]
    for image in range(9):
        order = np.argsort(site.twinned[site.landmarks[image]], kind="stable")
        site.landmarks[image], site.xy[image] = site.landmarks[image][order], site.xy[image][order]
    assert site.map().scene.pending == {2: "mirrored"}


def test_a_restart_before_the_pause_loses_no_suspect():
    site = Facade(WALK, (2,))
    before, mapper = Mapper(options(), site.descriptors), Mapper(options(), site.descriptors)
    for image in range(9):
        for either in (before, mapper):
            either.add_image(image, site.photo(image), site.keypoints(image))
    before.add_pairs(site.pairs())
    before.advance()
    for pair in site.pairs():  # as a stored map is loaded
        mapper.scene.add_pair(*pair)
    mapper.scene.changes.rewind(before.scene.changes.mark())
    mapper.resume([])
    mapper.settle()
    assert mapper.scene.pending == {2: "mirrored"}


def test_a_new_neighbour_reopens_the_question_and_gets_the_same_answer():
    site = Facade(WALK, (2,))
    mapper = site.map(range(6))
    assert mapper.scene.pending == {2: "mirrored"}
    assert site.add(mapper, range(6, 9)).scene.pending == {2: "mirrored"}
    assert not mapper.scene.pairs[2]


@pytest.mark.parametrize("flipped", [(4,), (3, 4, 5)], ids=["without a pose", "as a model of their own"])
def test_mirrored_photos_that_match_no_true_one_are_flagged_and_lose_nothing(flipped):
    site = Facade(WALK, flipped, symmetric=0)
    scene = site.map().scene
    assert scene.fit_flipped == set(flipped)
    assert not scene.withheld and "mirrored" not in scene.pending.values()


@pytest.mark.parametrize("order", [range(7), [6, 0, 5, 1, 4, 2, 3]])
def test_the_halves_of_a_symmetric_building_are_not_taken_for_mirrored(order):
    """The photos of one half match those of the other far better flipped than as they are."""
    site = Facade([-5.5, -5, -4.5, -4, 4, 4.5, 5], symmetric=1)
    plain, flipped = mirror_votes(site.descriptors(4)[:256], site.descriptors(3))
    assert flipped > 2 * plain
    scene = site.map(order).scene
    assert not scene.fit_flipped and not scene.withheld
    assert site.error(scene) < 0.02


def test_halves_that_share_no_view_stay_two_whole_models():
    scene = Facade([-9, -8.5, -8, -7.5, 7.5, 8, 8.5], symmetric=1).map().scene
    assert sorted(len(scene.images(model)) for model in scene.models) == [3, 4]


def test_photos_that_an_earlier_release_called_mirrored_get_their_poses_back():
    site = Facade([-5.5, -5, -4.5, -4, 4, 4.5, 5], symmetric=1)
    mapper = site.map()
    scene = mapper.scene
    for image in (4, 5, 6):
        scene.unregister(image)
        scene.set_obstacle(image, "mirrored")
        for other in scene.neighbours(image):
            scene.withhold_pair(image, other)
    assert mapper.resume([])
    mapper.settle()
    assert site.error(scene) < 0.02 and not scene.withheld
    assert not mapper.resume([])
