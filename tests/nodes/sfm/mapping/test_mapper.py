from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace as replace_field

from covimap.nodes.sfm.diagnostics.diagnostics import Diagnostics
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.adjustment.refinement import median_error
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.repair import constraint
from covimap.tools.bench.replay import Collected, match_all, twin_facades
from covimap.tools.evaluation import position_rmse
from covimap.tools.synthetic.features import Conditions
from covimap.tools.synthetic.paths import circuit, look_at, street
from tests.scenes import WALL, check_invariants, collect, launch, mapped, path_error


def sizes(mapper):
    return sorted(len(mapper.scene.images(model)) for model in mapper.scene.models)


def test_an_unknown_camera_calibrates_itself():
    path = street(20, 1.5)
    images = collect(path, replace(WALL, calibrated=False, distortion=-0.08))
    mapper = mapped(images)
    assert sizes(mapper) == [20]
    assert len(set(mapper.scene.arrays.camera[:20])) == 1
    assert mapper.scene.intrinsics(0)[0] == pytest.approx(800, rel=0.01)
    assert mapper.scene.intrinsics(0)[4] == pytest.approx(-0.08, abs=0.01)
    assert path_error(mapper, images, path) < 0.03


def flight(strips, exif_focal_px):
    """Strips over flat ground, too far apart to match. `strips` holds each strip's views and how far they lean."""
    random, path = np.random.default_rng(0), []
    for strip, (views, tilt) in enumerate(strips):
        for view in range(views):
            centre = np.array([2.5 * view, 40.0 * strip, random.normal(0, 0.2)])
            path.append(look_at(centre, centre + np.array([*random.normal(0, tilt, 2), 10])))
    images = collect(np.array(path), replace(WALL, calibrated=False, depths=(10, 10.2), distortion=-0.03))
    photos = [replace_field(photo, device="drone", focal_px=exif_focal_px) for photo in images.photos]
    return np.array(path), Collected(photos, images.features)


@pytest.mark.parametrize("exif_focal_px", [400.0, 2600.0])
def test_flat_ground_corrects_a_wrong_exif_focal_length(exif_focal_px):
    path, images = flight([(16, 0.7)], exif_focal_px)
    mapper = mapped(images)
    assert sizes(mapper) == [16]
    assert mapper.scene.intrinsics(0)[0] == pytest.approx(800, rel=0.02)
    assert path_error(mapper, images, path) < 0.05


@pytest.mark.parametrize(("strips", "exif_focal_px"), [([(12, 0.3)], 250.0), ([(6, 0.05), (10, 1.5)], 4000.0)])
def test_flat_ground_does_not_keep_the_bend_that_a_wrong_focal_length_gave_it(strips, exif_focal_px):
    path, images = flight(strips, exif_focal_px)
    assert path_error(mapped(images), images, path) < 0.035


def test_the_largest_of_several_models_calibrates_the_others():
    path, images = flight([(8, 0.1), (8, 0.1), (14, 2.0)], 2600.0)
    mapper = mapped(images)
    assert sizes(mapper) == [8, 8, 14]
    assert mapper.scene.intrinsics(0)[0] == pytest.approx(800, rel=0.02)
    for strip in (slice(8), slice(8, 16), slice(16, 30)):
        assert position_rmse(centres(mapper.scene.arrays.pose[strip]), centres(path[strip])) < 0.02


def test_a_small_model_follows_the_lens_that_a_larger_one_finds_later():
    _, images = flight([(4, 0.1), (14, 2.0)], 880.0)
    scene = mapped(images, pauses=[4]).scene
    errors = [median_error(scene, scene.images(model)) for model in scene.models]
    assert len(errors) == 2 and errors[0] < 1.2 * errors[1]


def test_a_given_camera_is_held_fixed():
    mapper = mapped(collect(street(8, 1.5), replace(WALL, focal_error=0.01)))
    assert mapper.scene.intrinsics(0)[:5].tolist() == [800, 1, 500, 375, 0]


def test_a_zoomed_photo_of_the_same_size_gets_its_own_camera():
    images = collect(street(14, 1.5), replace(WALL, calibrated=False))
    images.features[9].keypoints.xy[:] = (images.features[9].keypoints.xy - (500, 375)) * 0.7 + (500, 375)
    scene = mapped(images).scene
    assert scene.intrinsics(9)[0] / scene.intrinsics(0)[0] == pytest.approx(0.7, abs=0.02)
    assert len(set(scene.arrays.camera[:14])) == 2


def test_a_plane_is_mapped_flat():
    path = np.array([look_at(np.array([x, 0.3 * np.sin(x), 0]), np.array([x, 0.3 * np.sin(x), 10])) for x in range(12)])
    images = collect(path, replace(WALL, depths=(10, 10.001)))
    mapper = mapped(images)
    assert sizes(mapper) == [12]
    assert path_error(mapper, images, path) < 0.02


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_camera_that_only_turns_starts_no_model(calibrated):
    path = np.array(
        [look_at(np.zeros(3), np.array([np.sin(a), 0.1 * np.cos(5 * a), np.cos(a)])) for a in np.arange(8) / 7]
    )
    scene = mapped(collect(path, replace(WALL, calibrated=calibrated))).scene
    assert not scene.models
    assert "no_parallax" in scene.pending.values()


def test_two_ends_merge_in_the_frame_of_the_first():
    path = street(30, 1.5)
    images = collect(path, WALL).reordered([*range(6), *range(24, 30), *range(6, 24)])
    before = {}

    def note(mapper):
        assert sizes(mapper) == [6, 6]
        before["centres"] = centres(mapper.scene.arrays.pose[:6])

    mapper = mapped(images, [12], note)
    assert sizes(mapper) == [30]
    assert mapper.events["merges"] == 1
    assert path_error(mapper, images, path) < 0.03
    extent = np.ptp(before["centres"], axis=0).max()
    np.testing.assert_allclose(centres(mapper.scene.arrays.pose[:6]), before["centres"], atol=0.02 * extent)
    assert len(sizes(mapped(images, loops={"merge_models": False}))) == 2


def test_unrelated_scenes_stay_apart():
    one, other = collect(street(8, 1.5), WALL), collect(street(8, 1.5), WALL, seed=1)
    photos = [*one.photos, *(replace_field(photo, name="other-" + photo.name) for photo in other.photos)]
    order = np.random.default_rng(0).permutation(16)
    scene = mapped(Collected(photos, [*one.features, *other.features]).reordered(order)).scene
    assert sorted(sorted(order[scene.images(model)]) for model in scene.models) == [list(range(8)), list(range(8, 16))]


def test_dense_views_are_mostly_redundant_and_as_accurate():
    path = street(150, 0.15)
    images = collect(path, WALL)
    few, every = mapped(images, keyframes={"min_keyframes": 0}), mapped(images, keyframes={"enabled": False})
    assert sizes(few) == [150]
    assert few.scene.arrays.keyframe.sum() < 50
    assert every.scene.arrays.keyframe.sum() == 150
    assert path_error(few, images, path) < 0.02


@pytest.fixture(scope="module")
def drive():
    path = circuit(220, 2.0)
    return path, collect(path, Conditions(focal_error=0.01, distortion=-0.005))


def test_a_loop_is_closed(drive):
    path, images = drive
    closed, left_open = mapped(images), mapped(images, loops={"enabled": False})
    assert closed.events["loops_closed"] == 1
    assert path_error(closed, images, path) < path_error(left_open, images, path) / 4
    assert len(np.intersect1d(closed.scene.points(range(8)), closed.scene.points(range(212, 220)))) > 100


@pytest.mark.parametrize("seed", [None, 1, 3])
def test_twin_facades_do_not_fold_the_map(seed):
    """In the first shuffle a review is offered the twins' pairs. In the second they outmatch the true link."""
    path, images = twin_facades()
    images = images.reordered(np.random.default_rng(seed).permutation(len(path))) if seed else images
    mapper = mapped(images)
    assert sizes(mapper) == [len(path)]
    assert path_error(mapper, images, path) < 0.1


def test_a_false_loop_that_is_tried_is_undone(monkeypatch):
    tried = []
    monkeypatch.setattr(Diagnostics, "could_be_drift", lambda *_: tried.append(1) or len(tried) <= 2)
    path, images = twin_facades()
    mapper = mapped(images)
    assert tried
    assert mapper.events["loops_closed"] == 0
    assert path_error(mapper, images, path) < 0.1


@pytest.fixture(scope="module")
def matched():
    images = collect(street(14, 2.0), replace(WALL, landmarks_in_view=400))
    return images, [pair for step in match_all(images, launch()).steps for pair in step]


def test_two_parts_that_one_image_joined_at_a_wrong_scale_are_mended(matched, monkeypatch):
    (images, pairs), hinge, path = matched, 7, street(14, 2.0)
    mapper = Mapper(launch().mapping)
    for image in range(14):
        mapper.add_image(image, images.photos[image], images.features[image].keypoints)
    # The hinge matches each side with other features, so that nothing tells the scale.
    mapper.add_pairs((i, j, rows[rows[:, 0] % 2 == 0] if i == hinge else rows) for i, j, rows in pairs if i <= hinge)
    mapper.add_pairs((i, j, rows[rows[:, 1] % 2 == 1] if j == hinge else rows) for i, j, rows in pairs if j >= hinge)
    with monkeypatch.context() as patch:
        patch.setattr(constraint._Matches, "_search_scale", lambda *_: 4.0)
        mapper.settle()
    assert sizes(mapper) == [14]
    assert path_error(mapper, images, path) > 0.5

    mapper.add_pairs((i, j, rows[:40]) for i, j, rows in pairs if j < hinge < i)  # weaker than the hinge's
    mapper.settle()
    check_invariants(mapper.scene)
    assert sizes(mapper) == [14]
    assert path_error(mapper, images, path) < 0.05


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(14)), st.lists(st.sampled_from(["", "", "remove", "settle"]), min_size=14, max_size=14))
def test_the_map_stays_sound_in_any_order_of_events(matched, order, events):
    images, pairs = matched
    mapper = Mapper(launch().mapping)
    known = mapper.scene.pairs
    for image, event in zip(order, events, strict=True):
        mapper.add_image(image, images.photos[image], images.features[image].keypoints)
        mapper.add_pairs(pair for pair in pairs if image in pair[:2] and pair[0] in known and pair[1] in known)
        mapper.advance()
        if event == "remove":
            mapper.remove_image(next(iter(known)))
        elif event == "settle":
            mapper.settle()
    check_invariants(mapper.scene)
