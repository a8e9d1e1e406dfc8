import numpy as np
import pytest

from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.protocol.tables import FramePlace
from tests.nodes.sfm.mapping.sites import Site, Video
from tests.scenes import check_invariants


def test_the_matches_of_tracks_are_added_to_the_verified_ones():
    site = Site.street(3)
    video = Video(site, every=1)
    for index in range(3):
        photo = site.photo(index)
        photo.frame = FramePlace(STREAM, index, index - 1)
        video.pipeline.add(index, photo, site.keypoints(index), video.frames[index])
    verified = {(2, 1): site.pair(2, 1, 10)[2]}
    pairs = {(i, j): rows for i, j, rows in video.pipeline.with_tracked(verified, [2])}
    tracked = {other: site.pair(2, other)[2] + (len(site.xy[2]), len(site.xy[other])) for other in (0, 1)}
    assert pairs.keys() == {(2, 1), (2, 0)}
    np.testing.assert_array_equal(pairs[2, 0], tracked[0])
    np.testing.assert_array_equal(pairs[2, 1], np.concatenate([verified[2, 1], tracked[1]]))


def test_a_stream_takes_its_tentative_steps_without_a_pause():
    video = Video(Site.street(8, step=0.8, per_metre=9), every=1).play(range(7))
    assert not video.scene.models
    assert list(video.play([7]).poses()) == list(range(8))
    assert video.error() < 0.02


@pytest.mark.parametrize("keep_pose", [True, False])
def test_frames_outlive_the_described_frame_that_they_were_posed_from(keep_pose):
    video = Video(Site.street(21, step=0.4), every=4).play()
    before = video.poses()
    video.pipeline.remove(2, keep_pose=keep_pose)
    check_invariants(video.scene)
    assert before.keys() - video.poses().keys() == (set() if keep_pose else {8})
    for index, pose in video.poses().items():
        np.testing.assert_allclose(pose, before[index], atol=1e-9)
    assert 2 not in video.scene.pairs.keys() | video.pipeline.frames.anchored.keys()
    assert 2 not in video.pipeline.mapper.initialiser.skew_px


def test_settling_poses_the_frames_round_the_images_that_it_registers():
    video = Video(Site.street(5, step=0.4), every=4).play()
    assert not video.poses()
    video.pipeline.finish()
    assert list(video.poses()) == list(range(5))


def test_a_photo_joins_the_model_of_a_stream_and_is_no_frame_of_it():
    site = Site.street(5)
    video = Video(site, every=1).play(range(4))
    video.pipeline.add(4, site.photo(4), site.keypoints(4))
    assert video.pipeline.step(4, {(4, 3): site.pair(4, 3)[2]}) == []
    assert site.error(video.scene) < 0.01
    assert list(video.poses()) == list(range(4))


def test_an_image_without_a_pose_can_be_removed_whether_frame_or_photo():
    video = Video(Site.street(2), every=1).play([0])
    video.pipeline.add(1, video.site.photo(1), video.site.keypoints(1))
    for image in (0, 1):
        video.pipeline.remove(image, keep_pose=True)
    assert not video.scene.pairs and not video.poses()
