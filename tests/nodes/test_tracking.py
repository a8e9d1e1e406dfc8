import os
import time

import av
import cv2
import numpy as np
import pytest

from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.sfm.tracking.tracker import Tracker
from covimap.nodes.video.decoding import DecodedFrame, Video
from covimap.nodes.video.pacing import freshest_frames
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import VideoSource
from tests.support import read_frames, write_video


@pytest.fixture(scope="module")
def frames(video):
    return read_frames(video.path)


def opened(path, kind="file"):
    return Video(VideoSource(kind, os.fsencode(path), "clip"), timeout_s=2)


def track(greys):
    tracker = Tracker(TrackingOptions())
    return [view for grey in greys for view in tracker.add(grey, None)] + list(tracker.finish())


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [("a.mp4", "libx264", "yuv420p"), ("a.mov", "libx265", "yuv420p10le"), ("a.webm", "libvpx-vp9", "yuv420p")],
)
def test_codecs_give_the_same_frames(tmp_path, frames, name, codec, pixels):
    write_video(tmp_path / name, frames[:6], codec=codec, pixels=pixels)
    video = opened(tmp_path / name)
    decoded = [picture.convert(picture.size, False)[..., ::-1] for picture in video.pictures()]
    assert np.abs(np.array(decoded, int) - frames[:6]).mean() < 8
    assert video.damage == ""


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_rotation_metadata_is_applied(tmp_path, frames, turns):
    write_video(tmp_path / "a.mp4", [np.rot90(frames[0], -turns).copy()] * 2, rotation=90 * turns)
    picture = next(opened(tmp_path / "a.mp4").pictures())
    assert picture.size == (480, 360)
    assert np.abs(picture.convert(picture.size, False)[..., ::-1].astype(int) - frames[0]).mean() < 8


def test_a_variable_frame_rate_keeps_its_times(tmp_path, frames):
    write_video(tmp_path / "a.mkv", frames[:4], rate=20, ticks=[0, 1, 5, 6])
    assert [picture.time for picture in opened(tmp_path / "a.mkv").pictures()] == pytest.approx([0, 0.05, 0.25, 0.3])


def test_unusable_files_name_their_cause(tmp_path, frames, video):
    with av.open(str(tmp_path / "sound.m4a"), "w") as container:
        stream, silence = (
            container.add_stream("aac", rate=8000),
            av.AudioFrame.from_ndarray(np.zeros((1, 4096), "f4"), "fltp", "mono"),
        )
        silence.sample_rate = 8000
        container.mux(stream.encode(silence) + stream.encode())
    write_video(tmp_path / "known.mkv", frames[:2])
    (tmp_path / "odd.mkv").write_bytes(
        (tmp_path / "known.mkv").read_bytes().replace(b"V_MPEG4/ISO/AVC", b"V_NO_SUCH_CODEC")
    )
    (tmp_path / "list.mp4").write_text(f"ffconcat version 1.0\nfile {video.path.name}\n")
    for name, cause in [("sound.m4a", "sound but no video"), ("odd.mkv", "unknown codec"), ("list.mp4", "not a video")]:
        with pytest.raises(CovimapError, match=cause):
            opened(tmp_path / name)


def test_a_file_is_no_camera(tmp_path):
    (tmp_path / "video0").touch()
    with pytest.raises(CovimapError, match="video0 as a camera: Inappropriate ioctl"):
        opened(tmp_path / "video0", "device")


def test_tracks_follow_a_known_shift_and_few_frames_are_described(frames):
    grey = cv2.cvtColor(frames[0], cv2.COLOR_RGB2GRAY)
    views = track(np.ascontiguousarray(grey[:, 3 * n : 3 * n + 360]) for n in range(40))
    _, first, later = np.intersect1d(views[0].ids, views[10].ids, return_indices=True)
    assert len(first) > 150
    assert np.quantile(np.abs(views[0].xy[first] - views[10].xy[later] - (30, 0)), 0.95) < 0.2
    assert len(views) == 40
    assert 3 <= sum(view.described for view in views) <= 6


def test_in_a_hurry_fewer_frames_are_described_once_tracks_can_have_points(frames):
    grey, described = cv2.cvtColor(frames[0], cv2.COLOR_RGB2GRAY), []
    for hurried in (False, True):
        tracker = Tracker(TrackingOptions())
        tracker.hurried = hurried
        greys = (np.ascontiguousarray(grey[:, 4 * n : 4 * n + 200]) for n in range(70))
        described.append(np.flatnonzero([view.described for grey in greys for view in tracker.add(grey, None)]))
    assert described[0][:3].tolist() == described[1][:3].tolist()
    assert np.diff(described[1][2:]).min() > 1.3 * np.diff(described[0][2:]).mean()


def test_the_first_described_frames_lie_closer_together(frames):
    grey = cv2.cvtColor(frames[0], cv2.COLOR_RGB2GRAY)
    views = track(np.ascontiguousarray(grey[:, 4 * n : 4 * n + 200]) for n in range(70))
    gaps = np.diff([n for n, view in enumerate(views) if view.described])
    assert 1.3 * gaps[:2].mean() < gaps[2:-1].mean()


def test_a_camera_at_rest_describes_only_its_first_and_last_frame(frames):
    grey, random = cv2.cvtColor(frames[0], cv2.COLOR_RGB2GRAY), np.random.default_rng(0)
    views = track(cv2.add(grey, random.integers(0, 5, grey.shape, np.uint8)) for _ in range(60))
    assert [n for n, view in enumerate(views) if view.described] == [0, 59]


def test_a_covered_lens_is_not_described():
    random = np.random.default_rng(0)
    assert not any(view.described for view in track(random.integers(8, 12, (360, 480), np.uint8) for _ in range(10)))


def test_a_live_source_that_outruns_its_reader_sheds_the_oldest_frames():
    def source():
        for index in range(200):
            time.sleep(0.002)
            yield index, DecodedFrame(0.0, time.time(), (1, 1), None)

    taken = []
    for index, _ in freshest_frames(source(), max_age_s=0.05):
        taken.append(index)
        time.sleep(0.03)
    assert taken == sorted(taken) and taken[-1] == 199
    assert len(taken) < 100


@pytest.mark.parametrize(("first_loss", "described"), [(0.5, False), (0.8, True)])
def test_corners_that_do_not_outlast_one_step_are_no_reason_to_describe_a_frame(frames, first_loss, described):
    grey = cv2.cvtColor(frames[0], cv2.COLOR_RGB2GRAY)
    covered = grey.copy()
    tracker = Tracker(TrackingOptions())
    for _ in range(3):
        list(tracker.add(grey, None, due=True))
    covered[:, : int(np.quantile(tracker._held.xy[:, 0], first_loss))] = 128
    *_, last = *tracker.add(covered, None), *tracker.add(covered, None)
    assert last.described == described
