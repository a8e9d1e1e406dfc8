"""Camera-fixed features and static backgrounds, in pictures: for extraction's features and for a tracker's corners."""

import cv2
import numpy as np
import pytest

from covimap.nodes.extraction import reference_images
from covimap.nodes.sfm.features.camera_fixed import split_features
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.sfm.tracking.tracker import Tracker
from covimap.protocol.store import open_writer
from covimap.protocol.tables import DESCRIPTORS, KEYPOINTS, REFERENCE_IMAGES, WITHHELD, Photo
from covimap.tools.synthetic.paths import orbit
from tests.overlays import before_a_wall, in_place, in_stamp, pasted, stamped, wallpaper
from tests.support import read_frames

PHOTO = Photo("", "", 480, 360)


def described(rgb):
    return extract(cv2.imencode(".png", rgb)[1].tobytes(), ExtractionOptions())


def track(pictures):
    tracker = Tracker(TrackingOptions())
    greys = (cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in pictures)
    return [view for grey in greys for view in tracker.add(grey, None)] + list(tracker.finish())


@pytest.fixture
def txn(tmp_path):
    store = open_writer(tmp_path / "extraction")
    with store.write() as txn:
        yield txn
    store.close()


def add(txn, image, rgb, photo=PHOTO):
    features = reference_images.scene_features(txn, image, photo, described(rgb), None)
    KEYPOINTS.put(txn, image, value=features.keypoints)
    DESCRIPTORS.put(txn, image, value=features.descriptors)
    return features


def test_a_stamp_is_remembered_through_a_burst_and_photos_without_it(town, txn):
    views = [town.render(pose) for pose in orbit(8, 14, 7, degrees=100)]
    first = add(txn, 0, stamped(views[0], 0))
    assert in_place(first, described(stamped(views[1], 1))) > 50
    for image in range(1, 8):
        kept = add(txn, image, stamped(views[1], image))
        assert in_place(first, kept) < 10 and len(kept.descriptors) > 0.75 * len(described(views[1]).descriptors)
    for image, view in enumerate(views[2:7], 8):
        assert len(add(txn, image, view).descriptors) == len(described(view).descriptors)
    assert in_place(first, add(txn, 13, stamped(views[7], 13))) < 10
    assert len(WITHHELD.by_id(txn)) == 4
    for image in range(14):
        reference_images.forget(txn, image)
    assert not WITHHELD.by_id(txn) and not REFERENCE_IMAGES.by_id(txn)


def test_the_static_background_behind_a_turntable_is_withheld_even_where_it_has_changed(town, txn):
    wall = cv2.resize(wallpaper()[:180, :240], (480, 360))
    first, second = (town.render(pose) for pose in orbit(2, 24, 14, degrees=12))
    add(txn, 0, before_a_wall(first, wall))
    kept = add(txn, 1, before_a_wall(second, pasted(wall, wall[100:150, 200:300], 0, 0))).keypoints.xy
    column, row = kept.astype(int).T
    on_wall = (second[row, column] == second[0, 0]).all(axis=1)
    assert on_wall.sum() < 0.15 * len(kept) and len(kept) > 200
    assert not ((column < 100) & (row < 50)).any()


def with_a_middle(wall, patch, shift=0):
    return np.roll(pasted(wall, patch[:200, :240], 120, 80), shift, axis=1)


def in_the_middle(xy):
    return (np.abs(xy - (240, 180)) < (130, 110)).all(axis=1)


def test_the_static_background_is_withheld_when_a_hand_held_turntables_photos_come_in_any_order(txn):
    wall = cv2.resize(wallpaper()[:180, :240], (480, 360))
    for image, shift in enumerate([0, 9, -8, 4]):
        side = np.random.default_rng(image).integers(0, 256, (20, 24, 3), np.uint8)  # like no other of the object
        rgb = with_a_middle(wall, cv2.resize(side, (240, 200), interpolation=cv2.INTER_CUBIC), shift)
        whole, kept = (in_the_middle(features.keypoints.xy) for features in (described(rgb), add(txn, image, rgb)))
        if image >= 2:
            assert (~kept).sum() < 0.1 * (~whole).sum() and kept.sum() > 0.7 * whole.sum()


def test_someone_who_steps_before_a_camera_at_rest_is_no_turntable(txn):
    view = wallpaper()
    hidden = with_a_middle(view, view[::-1])
    for image, rgb in enumerate([view, np.roll(view, 9, axis=1), hidden, view]):
        assert len(add(txn, image, rgb).descriptors) == len(described(rgb).descriptors)


def test_blank_and_nearly_blank_pictures_are_reference_images_like_any(txn):
    blank = np.full((360, 480, 3), 90, np.uint8)
    spot = cv2.circle(blank.copy(), (200, 100), 5, (255, 255, 255), -1)
    for image, rgb in enumerate([blank, wallpaper(), blank, spot, spot, wallpaper()]):
        assert len(add(txn, image, rgb).descriptors) == len(described(rgb).descriptors)


def test_a_frame_has_no_features_where_its_tracker_found_something_camera_fixed():
    features, spot = described(wallpaper()), np.array([[200, 100]], np.float32)
    scene, withheld = split_features(features, PHOTO, [], spot)
    assert len(withheld.xy) > 0
    assert np.linalg.norm(scene.keypoints.xy - spot, axis=1).min() > 8


def test_no_track_joins_two_described_frames_on_a_stamp(video):
    views = [view for view in track(stamped(rgb, 0) for rgb in read_frames(video.path)) if view.described]
    assert in_stamp(views[0].xy).sum() > 20
    for view, before in zip(views[1:], views, strict=False):
        _, here, there = np.intersect1d(view.ids, before.ids, return_indices=True)
        assert len(here) > 100
        assert (np.linalg.norm(view.xy[here] - before.xy[there], axis=1) < 0.5)[in_stamp(view.xy[here])].sum() < 3
        assert in_stamp(view.camera_fixed_xy(np.ones(2))).mean() > 0.8


def test_a_scene_that_has_come_to_rest_keeps_its_tracks_while_something_passes(video):
    frames, bus = read_frames(video.path)[:20], wallpaper()[:250]
    passing = [pasted(frames[-1], bus[:, 480 - 12 * n :], 0, 0) for n in range(41)]
    views = track(frames + passing[:1] * 2 + passing)
    assert not any(len(view.camera_fixed.xy) for view in views)
    assert len(np.intersect1d(views[19].ids, views[-1].ids)) > 50
