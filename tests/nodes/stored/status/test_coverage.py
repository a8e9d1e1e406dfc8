"""Coverage of a wall at z = 10, by cameras that face it and see all of it within a set reach."""

import io

import numpy as np
import pytest
from PIL import Image

from covimap.nodes.stored.originals import thumbnail
from covimap.nodes.stored.snapshots import read_models, seen_by
from covimap.nodes.stored.status.coverage import THIN, WELL_COVERED, SharedPoints, coverage
from covimap.protocol.cameras import Camera
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

CAMERA = Camera("SIMPLE_PINHOLE", (500.0, 200.0, 200.0))
REACH = 4


def wall(spots, scale=1.0):
    """Each spot is a camera's x and y. Ids are not rows."""
    xyz = np.random.default_rng(0).uniform((-10, -10, 10), (40, 20, 10), (15_000, 3))
    images = []
    for n, spot in enumerate(spots):
        seen = np.flatnonzero(np.abs(xyz[:, :2] - spot).max(axis=1) < REACH)
        pose = np.column_stack([np.eye(3), -scale * np.array([*spot, 0])])
        xy = 200 + 50 * (xyz[seen, :2] - spot)
        images.append(PosedImage(100 + n, f"{n}.jpg", 400, 400, CAMERA, pose, True, seen, xy))
    return seen_by(ModelSnapshot(images, scale * xyz, np.zeros((len(xyz), 3), np.uint8)), images)


def row(xs):
    return [(x, 0) for x in xs]


@pytest.mark.parametrize("scale", [0.001, 1, 1000])
def test_a_row_is_well_covered_in_its_middle_and_goes_on_from_both_ends(scale):
    model = wall(row(range(21)), scale)
    found, x = coverage(model), model.xyz[:, 0] / scale
    assert found.viewpoints[np.abs(x - 10) < 5].min() >= WELL_COVERED
    assert found.viewpoints[x < -2.2].mean() < THIN + 1
    assert {(edge.image, edge.way) for edge in found.edges} == {(100, "to the left"), (120, "to the right")}
    assert not found.weak_images and not found.weak_links
    assert {link.second for link in found.neighbours(110)[:2]} == {109, 111}


def test_a_row_does_not_end_where_its_photos_only_thin_out():
    model = wall(row([*np.linspace(0, 5, 11), 11, 17, 23]))
    assert {edge.image for edge in coverage(model).edges} == {100, 113}


def test_many_views_from_one_spot_cover_little():
    assert coverage(wall(row(np.linspace(0, 0.3, 30)))).viewpoints.max() < THIN


def test_points_with_short_tracks_count_as_their_surroundings_do():
    model = wall(row(range(21)))
    short = np.flatnonzero(np.abs(model.xyz[:, 0] - 10) < 1)[::2]
    for n, image in enumerate(model.images):
        kept = ~np.isin(image.points, short) | (n in (10, 11))
        model.images[n] = PosedImage(**vars(image) | {"points": image.points[kept], "xy": image.xy[kept]})
    assert coverage(model).viewpoints[short].min() >= WELL_COVERED


def test_a_block_goes_on_from_its_border_and_outward():
    spots = np.array([(x, y) for x in range(0, 21, 2) for y in range(0, 11, 2)])
    edges = coverage(wall(spots)).edges
    assert len(edges) >= 4
    for edge in edges:
        x, y = spot = spots[edge.image - 100]
        assert (x in (0, 20) or y in (0, 10)) and edge.direction[:2] @ (spot - (10, 5)) > 0


def test_two_parts_that_barely_overlap_have_one_weak_link_and_a_straggler_is_weak():
    model = wall(row([0, 1, 2, 3, 10.7, 11.7, 12.7, 13.7, 20.5]))
    found, common = coverage(model), np.intersect1d(model.images[3].points, model.images[4].points)
    assert found.weak_links == [SharedPoints(103, 104, len(common))]
    assert list(found.weak_images) == [108]


def test_a_thumbnail_is_a_small_jpeg_of_an_image_that_exists(stored):
    image = read_models(stored)[0].images[0]
    picture = Image.open(io.BytesIO(thumbnail(stored, image.id, 100)))
    assert picture.format == "JPEG" and picture.size == (100, round(100 * image.height / image.width))
    assert thumbnail(stored, 10**6, 100) is None
