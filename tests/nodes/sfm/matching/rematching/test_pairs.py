import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.matching import lighterglue
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.rematching.pairs import link, of_the_scene, options_for
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.protocol.messages import UNKNOWN_LENSES, Features, Keypoints, Lens
from tests.nodes.sfm.mapping.sites import Site

SITE = Site.of_groups({(0, 1): 600}, xyz=np.random.default_rng(0).uniform((-5, -3, 10), (5, 3, 11), (600, 3)))


def described(looks):
    noise = np.random.default_rng(1).integers(0, 12, (2, *looks.shape))
    return [Features(SITE.keypoints(image), (looks + noise[image]).astype(np.uint8)) for image in range(2)]


def test_guidance_finds_the_repeated_features_that_the_ratio_test_loses():
    looks = np.random.default_rng(0).integers(0, 90, (600, 128))
    looks[100:] = np.tile(looks[100:200], (5, 1))
    first, second = described(looks)
    assert len(match_pair(first, second, PairOptions()).matches) < 150
    rows = link(first, second, PairOptions(), UNKNOWN_LENSES, "sift")
    assert len(rows) > 450 and (rows[:, 0] == rows[:, 1]).mean() > 0.99


def test_what_keeps_its_place_links_nothing():
    first, second = described(np.random.default_rng(0).integers(0, 90, (600, 128)))
    assert len(match_pair(first, replace(second, keypoints=first.keypoints), PairOptions()).matches) > 100
    assert not len(link(first, replace(second, keypoints=first.keypoints), PairOptions(), UNKNOWN_LENSES, "sift"))


def test_further_features_keep_away_from_what_moves_with_the_camera():
    xy = np.array([[10, 10], [60, 60], [400, 300], [500, 500]], np.float32)
    features = Features(Keypoints(xy, np.ones(4, np.float32), np.zeros((4, 3), np.uint8)), np.eye(4, dtype=np.uint8))
    kept = of_the_scene(features, scene=xy[2:3] + 5, attached=xy[:1] + 2, diagonal=1000)
    assert kept.keypoints.xy.tolist() == xy[2:].tolist()


def test_float_descriptors_without_a_network_are_matched_by_distance():
    sides = described(np.random.default_rng(0).integers(0, 90, (600, 128)))
    first, second = (replace(side, descriptors=(side.descriptors / 512).astype(np.float16)) for side in sides)
    rows = match_pair(first, second, PairOptions(), extractor="other").matches
    assert len(rows) > 550 and (rows[:, 0] == rows[:, 1]).all()


@pytest.mark.parametrize(("agreeing", "others", "linked"), [(40, 0, False), (80, 120, False), (80, 10, True)])
def test_a_network_has_to_find_more_than_chance_gives_it(monkeypatch, agreeing, others, linked):
    rows = np.arange(agreeing + others)
    found = np.column_stack([rows, np.where(rows < agreeing, rows, 599 - rows)])
    monkeypatch.setattr(lighterglue, "match", lambda *_: found)
    pair = match_pair(*described(np.zeros((600, 64))), PairOptions(), extractor="xfeat")
    assert bool(len(pair.matches)) == linked


def test_the_networks_link_views_of_one_place_and_no_others(data, monkeypatch):
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(data / "weights"))
    options, lenses = options_for("learned", ExtractionOptions(), frame=False), (Lens(1536, 1024),) * 2
    files = "fountain/images/0002.jpg", "fountain/images/0009.jpg", "lund/images/05.jpg"
    first, far_round, elsewhere = (extract((data / file).read_bytes(), options) for file in files)
    assert first.descriptors.dtype == np.float16
    assert len(link(first, far_round, PairOptions(), lenses, "xfeat")) > 200
    assert not len(link(first, elsewhere, PairOptions(), lenses, "xfeat"))
