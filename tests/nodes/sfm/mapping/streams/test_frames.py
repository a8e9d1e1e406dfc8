import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.mapping.streams.frames import with_tracks
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.nodes.sfm.scene.changes import Change
from covimap.protocol.messages import Frame, Keypoints
from tests.nodes.sfm.geometry.truth import SIMILARITY, cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site, Video

SITE = Site.street(23, step=0.4)


@pytest.fixture
def video():
    """Frames 0, 4, ..., 20 are described, and 21 and 22 are yet to come."""
    return Video(SITE, every=4).play(range(21))


def test_every_frame_gets_its_pose_even_those_from_before_the_model_started(video):
    assert list(video.poses()) == list(range(21))
    assert video.error() < 0.01


def test_a_frame_is_posed_as_it_arrives_and_is_news_only_once(video):
    frames = video.pipeline.frames
    video.play([21, 22])
    assert list(video.poses()) == list(range(23))
    video.pipeline.finish()
    assert sorted(frame.index for _, frame, _ in frames.fresh) == [n for n in range(23) if n % 4]
    assert frames.anchored == {0: 3, 1: 3, 2: 3, 3: 3, 4: 3, 5: 2}
    assert video.error() < 0.01


def test_overdue_frames_are_posed_before_their_turn_and_are_news_only_once():
    video = Video(SITE, every=4).play(range(20))
    frames = video.pipeline.frames
    video.frames[22] = replace(video.frames[22], captured=5.0)
    frames.fresh.clear()
    for _ in range(2):
        frames.pose_ahead(STREAM, captured_before=1.0)
    assert [frame.index for _, frame, _ in frames.fresh] == [20, 21]
    assert video.error() < 0.01
    video.play([20, 21, 22])
    assert [frame.index for _, frame, _ in frames.fresh] == [20, 21, 22]
    assert 20 not in frames.store.poses
    assert list(video.poses()) == list(range(23))


def test_a_frame_with_few_tracks_waits_for_its_turn(video):
    frame, known = video.frames[21], np.isin(video.frames[21].tracks, video.frames[12].tracks)
    video.frames[21] = replace(frame, tracks=frame.tracks[known][:20], xy=frame.xy[known][:20])
    video.pipeline.frames.pose_ahead(STREAM, captured_before=1.0)
    assert 21 not in video.poses()
    assert 21 in video.play([21]).poses()


def test_frames_move_with_their_model(video):
    before = np.array(list(video.poses().values()))
    video.scene.move(video.scene.images(video.scene.model_of(0)), SIMILARITY)
    np.testing.assert_allclose(list(video.poses().values()), SIMILARITY.poses(before), atol=1e-9)
    video.play([21])
    assert video.error() < 0.01


@pytest.mark.parametrize(("image", "again"), [(2, [5, 6, 7, 9, 10, 11]), (5, [17, 18, 19, 21, 22])])
def test_frames_on_both_sides_of_a_refined_image_are_posed_again(video, image, again):
    video.play([21, 22])
    before = dict(video.pipeline.frames.store.poses)
    video.scene.changes.record(Change.REFINED, [image])
    video.pipeline.frames.update()
    assert sorted(n for n, pose in video.pipeline.frames.store.poses.items() if pose is not before[n]) == again


def test_frames_lose_their_poses_with_their_anchor(video):
    video.scene.unregister(2)
    video.pipeline.frames.update()
    assert set(range(21)) - video.poses().keys() == {8, 9, 10, 11}
    assert 2 not in video.pipeline.frames.anchored


@pytest.mark.parametrize(("kept", "wrong", "posed"), [(8, 0, True), (7, 0, False), (100, 40, True), (100, 60, False)])
def test_a_frame_needs_a_majority_of_enough_tracks(video, kept, wrong, posed):
    frame = video.frames[21]
    rows = np.flatnonzero(np.isin(frame.tracks, video.frames[12].tracks))[:kept]
    video.frames[21] = frame = replace(frame, tracks=frame.tracks[rows], xy=frame.xy[rows])
    frame.xy[:wrong] = np.roll(frame.xy[:wrong], 1, axis=0)
    assert (21 in video.play([21]).poses()) == posed
    assert video.error() < 0.02


def test_a_frame_after_a_jolt_is_found_without_the_pose_before_it():
    jolted = pose_at([7, 0, 0], [0, 0, 3.0])
    video = Video(Site([*SITE.path[:21], jolted], SITE.xyz), every=4).play()
    assert 21 in video.poses()
    assert video.error() < 0.01


def test_tracks_match_a_frame_with_those_1_2_4_and_8_steps_back():
    site = Site.street(10, step=0.4)
    video = Video(site, every=1)
    video.frames[7] = replace(video.frames[7], tracks=video.frames[7].tracks[-7:], xy=video.frames[7].xy[-7:])
    for index in range(10):
        video.describe(index)
    matches = video.pipeline.frames.tracked_matches(9)
    assert sorted(matches) == [1, 5, 8]
    np.testing.assert_array_equal(matches[5], site.pair(9, 5)[2])


def test_the_skew_of_a_described_frame_follows_from_the_speed_of_the_picture():
    path = [pose_at([0, 0, 0], [0, turn, 0]) for turn in (0, 0.05, 0.15)]
    video = Video(Site(path, cloud(100, (0, 10))), every=1, fps=10).play()
    assert video.pipeline.mapper.initialiser.skew_px == pytest.approx({0: 12, 1: 12, 2: 24}, rel=0.03)


@pytest.mark.parametrize(("fps", "starts"), [(3, True), (100, False)])
def test_frames_that_move_fast_for_their_parallax_start_no_model(fps, starts):
    video = Video(Site.street(4, step=0.4), every=1, fps=fps).play()
    video.pipeline.finish()
    assert bool(video.scene.models) == starts
    assert video.pipeline.frames.reached == {STREAM: 3}


def test_tracked_points_follow_the_features_with_the_nearest_ones_colour():
    colours = np.array([[1, 1, 1], [2, 2, 2]], np.uint8)
    keypoints = Keypoints(np.array([[10, 10], [500, 300]], np.float32), np.ones(2, np.float32), colours)
    frame = Frame(0, 0.0, 0.0, np.array([4, 7], np.int32), np.array([[400, 300], [100, 100]], np.float32), 1.5)
    joined = with_tracks(keypoints, frame)
    assert joined.xy[:, 0].tolist() == [10, 500, 400, 100]
    assert joined.colours[:, 0].tolist() == [1, 2, 2, 1]
    assert joined.noise.tolist() == [1, 1, 3, 3]


def test_frames_get_their_poses_back_with_their_anchor_and_keep_them(video):
    video.scene.unregister(2)
    video.pipeline.frames.update()
    video.pipeline.finish()
    video.pipeline.frames.update()
    assert list(video.poses()) == list(range(21))


def test_of_a_long_rest_only_the_last_frames_are_posed_again():
    site = Site([*SITE.path[:13:4], *[SITE.path[12]] * 170], SITE.xyz[::2])
    video = Video(site, every=1).play(range(4))
    video.pipeline.finish()
    frames = video.pipeline.frames
    for index in range(5, 174):
        frames.follow(STREAM, index)
    before = dict(frames.store.poses)
    video.scene.changes.record(Change.REFINED, [3])
    frames.update()
    assert sorted(n for n, pose in frames.store.poses.items() if pose is not before.get(n)) == [4, *range(24, 174)]


@pytest.mark.parametrize(
    "change", [{"time": 0.0}, {"tracks": np.arange(100, 200, dtype=np.int32)}], ids=["same time", "a cut"]
)
def test_frames_that_tell_no_speed_have_no_skew(change):
    video = Video(Site.of_groups({(0, 1): 100}), every=1)
    video.frames[1] = replace(video.frames[1], **change)
    assert not video.play().pipeline.mapper.initialiser.skew_px
