"""Pairs through lenses that no pinhole describes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.protocol.cameras import Camera
from covimap.protocol.messages import UNKNOWN_LENSES, Features, Keypoints
from covimap.protocol.tables import Photo

WIDTH, HEIGHT = 1200, 600
FISHEYE = Camera("OPENCV_FISHEYE", (380, 380, 600, 300, 0, 0, 0, 0))
PANORAMA = Camera("EQUIRECTANGULAR", (WIDTH, HEIGHT))
PINHOLE = Camera("SIMPLE_PINHOLE", (600, 600, 300))
BARREL = Camera("FULL_OPENCV", (600, 600, 600, 300, -0.35, 0.15, 0.002, 0, -0.02, 0, 0, 0))


def views(first, second, step=1.0, turn_deg=25, count=600):
    """Two images' features, row by row of the same points, and how many are true: the last fifth is misplaced."""
    rng = np.random.default_rng(0)
    xyz = optics.rays(first, rng.uniform(0, (WIDTH, HEIGHT), (count, 2))) * rng.uniform(2, 6, (count, 1))
    moved = Rotation.from_euler("yz", (turn_deg, turn_deg / 3), degrees=True).apply(xyz - [step, 0.2 * step, 0])
    xy = np.array([optics.project(first, xyz), optics.project(second, moved)])
    xy = xy[:, ((xy > 0) & (xy < (WIDTH, HEIGHT))).all(axis=(0, 2))]
    xy += rng.normal(0, 0.3, xy.shape)
    count, true = xy.shape[1], xy.shape[1] * 4 // 5
    xy[1, true:] = rng.uniform(0, (WIDTH, HEIGHT), (count - true, 2))
    descriptors = rng.integers(0, 100, (count, 128), np.uint8)
    rest = np.ones(count, np.float32), np.zeros((count, 3), np.uint8)
    return [Features(Keypoints(side.astype(np.float32), *rest), descriptors) for side in xy], true


def lens(height=HEIGHT, **known):
    return Photo("", "", WIDTH, height, **known).lens()


@pytest.mark.parametrize(
    ("cameras", "lenses"),
    [
        ((FISHEYE, FISHEYE), (lens(camera=FISHEYE),) * 2),
        ((FISHEYE, FISHEYE), (lens(HEIGHT + 1),) * 2),
        ((BARREL, BARREL), (lens(maker=BARREL),) * 2),
        ((PANORAMA, PANORAMA), (lens(lens_model="EQUIRECTANGULAR"),) * 2),
        ((PANORAMA, PANORAMA), (lens(),) * 2),
        ((PINHOLE, PANORAMA), (lens(HEIGHT + 1), lens(camera=PANORAMA))),
    ],
    ids=["given fisheye", "unknown fisheye", "maker's lens", "tagged", "2:1 shape", "photo and panorama"],
)
def test_true_matches_survive_to_the_rim(cameras, lenses):
    features, true = views(*cameras)
    plain, kept = (match_pair(*features, PairOptions(), known).matches[:, 0] for known in (UNKNOWN_LENSES, lenses))
    assert (plain < true).sum() < 0.9 * true
    assert (kept < true).sum() > 0.98 * true
    assert (kept >= true).sum() < 0.03 * true


@pytest.mark.parametrize("known", [lens(HEIGHT + 1), lens(), lens(camera=PINHOLE)], ids=["unknown", "2:1", "given"])
def test_a_pinhole_keeps_its_matches(known):
    features, _ = views(PINHOLE, PINHOLE)
    plain, tried = match_pair(*features, PairOptions()), match_pair(*features, PairOptions(), (known, known))
    assert np.array_equal(plain.matches, tried.matches)
    assert plain.motion == tried.motion


def test_panoramas_a_step_apart_are_not_near_identical():
    lenses = (lens(camera=PANORAMA),) * 2
    still, step = (match_pair(*views(PANORAMA, PANORAMA, s, 0)[0], PairOptions(), lenses) for s in (0.05, 0.5))
    assert still.motion < 0.05 < step.motion


def test_a_turned_photos_lens_is_that_of_the_upright_picture():
    photo = Photo("", "", HEIGHT, WIDTH, turns=3, maker=Camera("PINHOLE", (500, 510, 610, 280)))
    assert photo.lens().camera == Camera("PINHOLE", (510, 500, 320, 610))


def test_a_turntable_before_a_still_background_is_no_fisheye(data):
    files = sorted(path for path in (data / "bronze-head" / "images").rglob("*") if path.is_file())[4:9:4]
    photos = [inspect(path.read_bytes(), "", "", None) for path in files[::-1]]
    features = [extract(path.read_bytes(), ExtractionOptions()) for path in files[::-1]]
    plain, tried = (
        match_pair(*features, PairOptions(), known) for known in (UNKNOWN_LENSES, [p.lens() for p in photos])
    )
    assert len(plain.matches) and np.array_equal(plain.matches, tried.matches)
