import io

import cv2
import numpy as np
import pytest
from PIL import Image

from covimap.nodes.sfm.features.blur import blur
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.features.spread import select_features
from covimap.nodes.sfm.matching.descriptors import match


def features_of(pixels, kind="PNG", **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind)
    return extract(file.getvalue(), ExtractionOptions(**options))


@pytest.mark.parametrize(("size", "sigma", "kind"), [((400, 300), 4, "PNG"), ((5003, 3001), 24, "JPEG")])
def test_a_spot_is_found_in_the_originals_pixels_with_its_colour(size, sigma, kind):
    centre = np.array(size) * (0.8, 0.7) + 0.3
    x, y = (
        np.exp(-((np.arange(side) + 0.5 - at) ** 2) / (2 * sigma**2)) for side, at in zip(size, centre, strict=True)
    )
    pixels = (np.outer(y, x).astype("f4")[..., None] * np.array([250, 100, 0], "f4")).astype(np.uint8)
    keypoints = features_of(pixels, kind).keypoints
    assert np.linalg.norm(keypoints.xy[0] - centre) < sigma / 40
    np.testing.assert_allclose(keypoints.colours[0], (250, 100, 0), atol=12)


def test_it_matches_a_turned_and_reduced_picture_as_well_as_opencv(photos):
    pixels = np.asarray(Image.open(photos.path / "view-000.jpg"))
    warp = cv2.getRotationMatrix2D((240, 180), 50, 0.7)
    correct = {}
    for extractor in ("sift", "opencv_sift"):
        a, b = (features_of(p, extractor=extractor) for p in (pixels, cv2.warpAffine(pixels, warp, (480, 360))))
        rows, _ = match(a.descriptors, b.descriptors, 0.8)
        expected = (a.keypoints.xy[rows[:, 0]] - 0.5) @ warp[:, :2].T + warp[:, 2] + 0.5
        correct[extractor] = np.count_nonzero(np.linalg.norm(expected - b.keypoints.xy[rows[:, 1]], axis=1) < 0.5)
    assert correct["sift"] > max(300, 0.9 * correct["opencv_sift"])


@pytest.mark.parametrize("shape", [(9, 200), (16, 64), (17, 65), (101, 333), (50, 63)])
@pytest.mark.parametrize(("sigma", "taps"), [(1.2, 9), (3.1, 23)])
def test_the_blur_is_opencvs(shape, sigma, taps):
    source = np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)
    blur(source, sigma, target := np.full_like(source, np.nan))
    np.testing.assert_allclose(target, cv2.GaussianBlur(source, (taps, taps), sigma), atol=1e-3)


def test_a_blank_picture_has_no_features():
    assert len(features_of(np.full((200, 300), 90, np.uint8)).descriptors) == 0


def test_a_weak_region_keeps_features_beside_a_strong_one():
    xy = np.random.default_rng(0).uniform(0, 1000, (20_000, 2))
    kept = select_features(xy, np.where(xy[:, 0] < 500, 2.0, 1.0), (1000, 1000), 2000)
    assert len(kept) == 2000
    assert np.mean(xy[kept, 0] >= 500) > 0.15
