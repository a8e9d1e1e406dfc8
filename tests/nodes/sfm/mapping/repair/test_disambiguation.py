from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from covimap.nodes.mapping.storage import Storage
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.repair import constraint, disambiguation
from covimap.protocol import tables
from covimap.protocol.store import open_writer
from tests.nodes.sfm.geometry.truth import SIMILARITY, pose_at
from tests.nodes.sfm.mapping.sites import Site, options
from tests.scenes import check_invariants

SHIFT = np.array([20, 1.0, 0])
LEFT, MIDDLE, RIGHT = [0, 1, 2], [3, 4, 5, 6, 7], [8, 9, 10]


class Twins(Site):
    """A walk past a rich facade, a plainer wall and the facade's twin. Matching finds the twins, and no far hills.

    With `flanked` the wall also goes on beyond both twins. Image 11, if there is a `close_up`, shows only a twin.
    """

    def __init__(self, *, flanked=True, hills=False, close_up=False):
        random = np.random.default_rng(0)
        facade = random.uniform((-2.5, -3, 9.5), (2.5, 3, 10.5), (600, 3))
        wall = random.uniform((-8, -4, 9.5), (28, 4, 10.5), (2200, 3))
        x = wall[:, 0]
        wall = wall[(np.abs(x) > 2.5) & (np.abs(x - 20) > 2.5) & (flanked | (np.abs(x - 10) < 10))]
        far = random.uniform((-30, -18, 40), (50, -13, 42), (900 * hills, 3))
        places = [-1, 0.3, 1.6, 4, 7, 10, 13, 16, 18.6, 19.9, 21.2] + [20.5] * close_up
        path = [pose_at([x, 0.3 * np.sin(n), 0.3 * np.cos(2 * n)]) for n, x in enumerate(places)]
        super().__init__(path, np.vstack([facade, facade + SHIFT, wall, far]))
        if close_up:
            kept = self.landmarks[11] < 1200
            self.landmarks[11], self.xy[11] = self.landmarks[11][kept], self.xy[11][kept]
        self.looks = np.concatenate([np.arange(600), np.arange(len(self.xyz) - 600)])
        self._matched = len(self.xyz) - len(far) - 600
        self._descriptors = random.integers(0, 90, (len(self.xyz), 128), np.uint8)

    def descriptors(self, image):
        return self._descriptors[self.looks[self.landmarks[image]]]

    def pair(self, first, second, at_most=None):
        looks, *rows = np.intersect1d(*(self.looks[self.landmarks[i]] for i in (first, second)), return_indices=True)
        rows = np.column_stack(rows)[looks < self._matched]
        true = self.landmarks[first][rows[:, 0]] == self.landmarks[second][rows[:, 1]]
        return first, second, rows[true if true.mean() > 0.5 else ~true][:at_most] if len(rows) else rows

    def pairs(self, images=None, reach=None):
        found = (self.pair(j, i) for i, j in combinations(sorted(images or range(len(self.path))), 2))
        return [pair for pair in found if len(pair[2]) >= 15]

    def mapper(self, pairs=None):
        mapper = Mapper(options(review={"enabled": False}), self.descriptors)
        for image in range(len(self.path)):
            mapper.add_image(image, self.photo(image), self.keypoints(image))
        mapper.add_pairs(self.pairs() if pairs is None else pairs)
        return mapper

    def folded(self, images):
        """With the right twin laid on the left one."""
        mapper, true = self.mapper(self.pairs(images)), self.path.copy()
        self.path[RIGHT, :, 3] += self.path[RIGHT, :, :3] @ SHIFT
        self.add_model(mapper, images)
        self.path = true
        assert len(np.intersect1d(mapper.scene.points(LEFT), mapper.scene.points(RIGHT))) > 400
        return mapper


@pytest.mark.parametrize("evidence", [{}, {"flanked": False, "hills": True}], ids=["conflicts", "background"])
def test_a_fold_is_cut_and_joined_again_the_right_way(evidence):
    site = Twins(**evidence)
    mapper = site.folded(LEFT + MIDDLE + RIGHT)
    mapper.settle()
    check_invariants(mapper.scene)
    assert site.error(mapper.scene) < 0.02
    assert not len(np.intersect1d(mapper.scene.points(LEFT), mapper.scene.points(RIGHT)))


def test_twins_with_no_way_between_them_become_two_models_and_that_is_stored(tmp_path):
    site = Twins()
    mapper = site.folded(LEFT + RIGHT)
    mapper.settle()
    scene = mapper.scene
    assert sorted(scene.images(model).tolist() for model in scene.models) == [LEFT, RIGHT]
    assert sorted(state.likeness for state in scene.models.values()) == ["", "conflicting"]

    store = open_writer(tmp_path / "mapping")
    txn = store.write()
    Storage(scene, Counter()).save(txn)
    assert tables.MAPPER.get(txn).withheld == [(j, i) for j in RIGHT for i in LEFT]
    txn.abort()
    store.close()
    scene.remove_image(8)
    assert scene.withheld[0].keys() == {9, 10}


def test_a_true_link_that_is_rough_is_adjusted_before_it_is_judged(monkeypatch):
    """It is turned about the line of sight, so it puts all points but the central ones beside their features."""
    site = Site.street(6, step=0.6, per_metre=150, depths=(9.5, 10.5))
    looks = np.random.default_rng(0).integers(0, 90, (len(site.xyz), 128), np.uint8)
    mapper = Mapper(options(review={"enabled": False}), lambda image: looks[site.landmarks[image]])
    for image in range(6):
        mapper.add_image(image, site.photo(image), site.keypoints(image))
    mapper.add_pairs(site.pairs(LEFT) + site.pairs([3, 4, 5]))
    site.add_model(mapper, LEFT)
    site.add_model(mapper, [3, 4, 5], SIMILARITY)
    error = Similarity.between(np.eye(3, 4), pose_at([0, 0, 0], [0, 0, 0.06]), 1.0)

    def rough(*given, estimate=constraint.estimate_constraint):
        link = estimate(*given)
        near = mapper.scene.arrays.pose[link.pairs[0][0]]
        turned = error.rotation @ link.far_from_near.poses(near)
        return replace(link, far_from_near=Similarity.between(near, turned, link.far_from_near.scale))

    monkeypatch.setattr(constraint, "estimate_constraint", rough)
    mapper.add_pairs([site.pair(3, 2)])
    mapper.advance()
    assert site.error(mapper.scene) < 0.02 and not mapper.scene.withheld


def test_two_models_do_not_merge_through_twins():
    site = Twins()
    mapper = site.mapped(LEFT, site.pairs(LEFT) + site.pairs(RIGHT))
    site.add_model(mapper, RIGHT, SIMILARITY)
    mapper.add_pairs(site.pairs(LEFT + RIGHT))
    mapper.advance()
    assert len(mapper.scene.models) == 2
    assert not mapper.events["merges"]


def test_of_two_poses_an_image_takes_the_one_that_misses_no_points_although_the_other_matches_better():
    site = Twins()
    mapper = site.mapped(LEFT + MIDDLE, [*site.pairs(LEFT + MIDDLE), site.pair(8, 7, 400), site.pair(8, 0)])
    assert mapper.scene.neighbours(8) == [0, 7]
    mapper.advance()
    assert site.error(mapper.scene, [*LEFT, *MIDDLE, 8]) < 0.02


def test_a_photo_of_nothing_but_a_twin_gets_no_pose():
    site = Twins(close_up=True)
    true = [pair for pair in site.pairs(LEFT + MIDDLE + RIGHT) if pair[0] - pair[1] <= 3]
    mapper = site.mapped(LEFT + MIDDLE + RIGHT, [*true, site.pair(11, 1), site.pair(11, 9)])
    mapper.settle()
    assert mapper.scene.pending == {11: "ambiguous"}


def test_a_model_that_fits_two_places_alike_stays_apart():
    site = Twins(close_up=True)
    site.path = np.vstack([site.path, [pose_at([19, 0.5, 0])]])
    extra = Site(site.path, site.xyz[:1200])
    site.landmarks.append(extra.landmarks[12])
    site.xy.append(extra.xy[12])
    true = [pair for pair in site.pairs(LEFT + MIDDLE + RIGHT) if pair[0] - pair[1] <= 3]
    mapper = site.mapped(LEFT + MIDDLE + RIGHT, [*true, site.pair(12, 11)])
    small = site.add_model(mapper, [11, 12], SIMILARITY)
    mapper.add_pairs([site.pair(11, 1), site.pair(11, 9)])
    mapper.settle()
    assert mapper.scene.images(small).tolist() == [11, 12]
    assert mapper.scene.models[small].likeness == "ambiguous"


def test_gloss_that_changes_from_view_to_view_is_no_fold():
    random, count = np.random.default_rng(0), 10
    matt = random.uniform((-4, 0, 9.5), (4, 4, 10.5), (500, 3))
    gloss = random.uniform((-3, -4, 9.5), (3, -1, 10.5), (200 * count, 3))
    first = np.repeat(np.arange(count), 200)[:, None] - 1  # each highlight lasts three views
    sees = np.vstack([np.ones((500, count), bool), (first <= np.arange(count)) & (np.arange(count) < first + 3)])
    site = Site([pose_at([0.4 * n - 2, 0.1 * np.sin(n), 0]) for n in range(count)], np.vstack([matt, gloss]), sees)
    looks = random.integers(0, 90, (len(site.xyz), 128), np.uint8)
    mapper = Mapper(options(review={"enabled": False}), lambda image: looks[site.landmarks[image]])
    for image in range(count):
        mapper.add_image(image, site.photo(image), site.keypoints(image))
    mapper.add_pairs(site.pairs(reach=count))
    site.add_model(mapper, range(count))
    mapper.settle()
    assert len(mapper.scene.models) == 1
    assert not mapper.scene.withheld


def test_a_merge_that_was_refuted_is_refused_when_photos_that_show_only_the_twin_offer_it_again():
    site = Twins(close_up=True)
    mapper = site.mapped(LEFT, site.pairs(LEFT) + site.pairs([*RIGHT, 11]))
    site.add_model(mapper, [*RIGHT, 11], SIMILARITY)
    mapper.add_pairs([site.pair(8, 0)])
    mapper.advance()
    assert mapper.scene.withheld_pairs() == {(8, 0)}
    mapper.add_pairs([site.pair(11, 1, mapper.scene.withheld[8][0].shape[0] // 2)])
    mapper.advance()
    assert len(mapper.scene.models) == 2
    assert mapper.scene.withheld_pairs() == {(8, 0), (11, 1)}


def test_a_pair_that_misses_a_few_points_does_not_spoil_the_sides_of_a_clear_fold(monkeypatch):
    site = Twins()
    mapper, true = site.folded(LEFT + RIGHT), disambiguation.compare
    weak = [mapper.scene.arrays.pose[pair].copy() for pair in ([0, 1], [1, 2], [8, 9], [9, 10])]

    def with_other_light(first, second):
        found, poses = true(first, second), np.array([first.cam_from_world, second.cam_from_world])
        spoilt = any(np.allclose(both, poses) or np.allclose(both, poses[::-1]) for both in weak)
        return found._replace(agreeing=50, missing=6, conflicting=6) if spoilt else found

    monkeypatch.setattr(disambiguation, "compare", with_other_light)
    search = disambiguation._Search(mapper, 0, disambiguation.DisambiguationLimits(), {})
    refuted = search._refuted(LEFT + RIGHT, widely=True)
    assert (1, 0) in refuted
    assert set(search._decisive(refuted)) == {(j, i) for j in RIGHT for i in LEFT}
