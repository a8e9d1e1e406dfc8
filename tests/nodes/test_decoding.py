"""What PyAV leaves to its caller."""

import os

import av
import numpy as np
import pytest
from PIL import Image

from covimap.nodes.video.sources import open_source
from covimap.protocol.messages import VideoSource
from tests.support import write_video


@pytest.fixture(scope="module")
def rgb(photos):
    return np.asarray(Image.open(photos.path / "view-000.jpg").convert("RGB").reduce(3))


def decoded(path, kind="file"):
    video = open_source(VideoSource(kind, os.fsencode(path), "clip"), timeout_s=2)
    return [picture.convert(picture.size, False)[..., ::-1].astype(int) for picture in video.pictures()], video.damage


def written(path, rgb, prepare):
    """The frame as it is read back from a video whose stream `prepare` has changed."""
    stored = av.VideoFrame.from_ndarray(rgb.copy(), format="rgb24")
    with av.open(str(path / "a.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate=20, options={"crf": "16", "preset": "ultrafast"})
        stream.width, stream.height = stored.width, stored.height
        prepare(stream)
        container.mux(stream.encode(stored) + stream.encode())
    (frame,), _ = decoded(path / "a.mp4")
    return frame


@pytest.mark.parametrize("turns", range(4))
def test_a_mirrored_video_is_read_as_a_player_shows_it(rgb, tmp_path, turns):
    frame = written(tmp_path, np.rot90(rgb[:, ::-1], -turns), lambda s: s.set_display_rotation(90 * turns, hflip=True))
    assert np.abs(frame - rgb).mean() < 8


def test_a_display_matrix_of_zeros_turns_nothing(rgb, tmp_path):
    assert np.abs(written(tmp_path, rgb, lambda s: s.set_display_matrix([0] * 9)) - rgb).mean() < 8


@pytest.mark.parametrize("matrix", [8, 10, 14], ids=["YCgCo", "BT.2020 constant luminance", "ICtCp"])
def test_a_colour_matrix_that_ffmpeg_cannot_convert_still_gives_the_picture(rgb, tmp_path, matrix):
    assert np.abs(written(tmp_path, rgb, lambda s: setattr(s.codec_context, "colorspace", matrix)) - rgb).mean() < 8


def test_any_name_is_that_of_a_file(rgb, tmp_path):
    write_video(tmp_path / "a.mp4", [rgb] * 2)
    frames, damage = decoded((tmp_path / "a.mp4").rename(tmp_path / os.fsdecode(b"rtsp:caf\xe9 %03d?.jpg")))
    assert (len(frames), damage) == (2, "")


@pytest.mark.parametrize("kind", ["file", "sequence"])
def test_a_frame_of_another_shape_is_left_out_and_reported(rgb, tmp_path, kind):
    (path := tmp_path / "clip").mkdir()
    for number, frame in enumerate((rgb, np.rot90(rgb).copy(), rgb[::2, ::2].copy())):
        Image.fromarray(frame).save(path / f"{number}.png")
        write_video(tmp_path / f"{number}.h264", [frame])
    if kind == "file":
        (path := tmp_path / "all.h264").write_bytes(b"".join(p.read_bytes() for p in sorted(tmp_path.glob("?.h264"))))
    frames, damage = decoded(path, kind)
    assert [frame.any() for frame in frames] == [True, False, True]
    assert "120 x 160 pixels among those of 160 x 120" in damage


@pytest.mark.parametrize("start", [0, 25, 2500])
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *((f"a.{suffix}", "libx264") for suffix in ("mkv", "mp4", "ts", "flv", "avi")),
        ("a.webm", "libvpx-vp9"),
        ("a.asf", "wmv2"),
    ],
)
def test_a_whole_video_is_not_truncated_wherever_its_clock_starts(rgb, tmp_path, name, codec, start):
    write_video(tmp_path / name, [rgb] * 10, rate=25, codec=codec, ticks=range(start, start + 10))
    frames, damage = decoded(tmp_path / name)
    assert (len(frames), damage) == (10, "")


@pytest.mark.parametrize("start", [0, 25, 2500])
@pytest.mark.parametrize("name", ["a.mkv", "a.flv"])
def test_a_cut_video_is_truncated_wherever_its_clock_starts(rgb, tmp_path, name, start):
    write_video(tmp_path / name, [rgb] * 100, rate=25, ticks=range(start, start + 100))
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size // 2)
    assert "truncated: it ends after" in decoded(tmp_path / name)[1]


def test_a_recording_that_starts_between_two_keyframes_is_not_truncated(rgb, tmp_path):
    write_video(tmp_path / "a.ts", [rgb] * 30, rate=10)
    with av.open(str(tmp_path / "a.ts")) as container:
        second = [packet.pos for packet in container.demux()][1]
    (tmp_path / "a.ts").write_bytes((tmp_path / "a.ts").read_bytes()[second:])
    frames, damage = decoded(tmp_path / "a.ts")
    assert len(frames) == 20 and "it ends after" not in damage
