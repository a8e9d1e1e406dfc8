"""Each kind of URL, from a real server on loopback."""

import time
from contextlib import ExitStack, closing
from itertools import islice

import numpy as np
import pytest

from covimap.nodes.video.clocks import LiveClock
from covimap.nodes.video.decoding import DecodedFrame, Video
from covimap.nodes.video.pacing import SeenFrames, paced
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import VideoSource
from covimap.protocol.store import reading
from covimap.protocol.tables import FRAMES
from tests.cameras.rtmp import Rtmp
from tests.cameras.rtsp import Rtsp
from tests.cameras.web import END, BareH264, Endless, Files, Fragments, Hls, Mjpeg, playlist
from tests.support import covimap, lean_launch, service, until, write_video

KINDS = [Mjpeg, BareH264, Endless, Hls, Rtsp, Rtmp]


def opened(url, timeout_s=60):
    return closing(Video(VideoSource("url", url.encode(), "camera"), timeout_s))


def times(folder, stream):
    with reading(MapFolder(folder).store("ingest")) as txn:
        return np.array([frame.time for _, frame in FRAMES.items(txn, stream.id)][: stream.frames])


def taken(stream):
    return stream.frames + stream.dropped


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """A service's map."""
    folder = tmp_path_factory.mktemp("live") / "a.map"
    with service(folder, lean_launch(folder.parent, "[tracking]\ntimeout_s = 3")):
        yield folder


@pytest.fixture
def client(running):
    with Client(running) as client:
        yield client


def stream_of(client, receipt):
    return next(stream for stream in client.status().streams if stream.id == receipt.stream)


@pytest.mark.parametrize("kind", [Mjpeg, BareH264])
def test_frames_without_timestamps_are_timed_by_their_arrival(kind, frames):
    with kind(frames, rate=50) as camera, opened(camera.url) as video:
        pictures = video.pictures()
        *_, before = islice(pictures, 5)
        time.sleep(0.5)
        assert video.live and next(pictures).time - before.time >= 0.5


@pytest.mark.parametrize("kind", [Endless, Fragments, Hls, Rtsp, Rtmp])
def test_frames_with_timestamps_keep_them_however_they_arrive(kind, frames):
    with kind(frames, rate=20) as camera, opened(camera.url) as video:
        assert video.live
        np.testing.assert_allclose([p.time for p in islice(video.pictures(), 8)], np.arange(8) / 20, atol=1e-3)


def test_timestamps_that_stand_or_start_again_give_way_to_arrival():
    clock, stamps = LiveClock(period=0.1), [None, 50, 50.5, 50.5, 0, 0.25]
    assert [clock.tick(stamp, 2 * n) for n, stamp in enumerate(stamps)] == pytest.approx([0, 0.1, 0.6, 2.6, 4.6, 4.85])


def test_a_segment_is_played_out_and_not_handed_over_at_once(frames):
    with Hls(frames, rate=20) as camera, opened(camera.url) as video:
        assert video.buffered
        start = time.monotonic()
        *_, last = islice(paced(video.pictures()), 9)
        assert time.monotonic() - start > last.time / 2


def test_the_rest_of_a_broadcast_is_taken_once():
    seen_frames, recording = SeenFrames(), [DecodedFrame(n, 0, (1, 1), None, (n, 0)) for n in range(6)]
    assert not list(seen_frames.rest(recording))
    assert list(seen_frames.unseen(recording[2:4])) == recording[2:4]
    assert [list(seen_frames.rest(recording)) for _ in range(2)] == [recording[4:], []]


def test_only_one_variant_of_a_playlist_is_fetched(frames, tmp_path):
    files = {"/all.m3u8": b"#EXTM3U\n"}
    for name, step in ("small", 2), ("large", 1):
        for n in range(6):
            write_video(tmp_path / "a.ts", [f[::step, ::step].copy() for f in frames[:20]], ticks=range(20 * n, 200))
            files[f"/{name}{n}.ts"] = (tmp_path / "a.ts").read_bytes()
        files[f"/{name}.m3u8"] = playlist([f"{name}{n}.ts" for n in range(6)]) + END
        files["/all.m3u8"] += f"#EXT-X-STREAM-INF:BANDWIDTH={10**6 // step}\n{name}.m3u8\n".encode()
    with Files(files) as server, opened(f"{server.root}/all.m3u8") as video:
        assert (len(list(video.pictures())), video.live, video.damage) == (120, False, "")
    assert ("/small5.ts" in server.asked) != ("/large5.ts" in server.asked)


def test_every_kind_of_camera_comes_back_after_a_stall_and_after_a_break(frames, running, client):
    dark = [rgb // 128 for rgb in frames]  # which leave the mapper nothing to do
    with ExitStack() as stack:
        cameras = [stack.enter_context(kind(dark)) for kind in KINDS]
        receipts = [client.feed(camera.url)[0] for camera in cameras]
        assert [receipt.cause for receipt in receipts] == [""] * len(KINDS)

        def each(condition):
            for receipt in receipts:
                until(lambda receipt=receipt: condition(stream_of(client, receipt)))

        each(lambda stream: stream.frames and not stream.warning)
        for fault in ("stalled", "down"):
            for camera in cameras:
                camera.state = fault
            each(lambda stream: "reconnecting" in stream.warning)
            before = {stream.id: taken(stream) for stream in client.status().streams}
            for camera in cameras:
                camera.state = "up"
            each(lambda stream, before=before: taken(stream) > before[stream.id] and not stream.warning)

        log = running.with_suffix(".map.log").read_text()
        for camera, receipt in zip(cameras, receipts, strict=True):
            stream = stream_of(client, receipt)
            assert stream.live and not stream.ended and taken(stream) <= camera.sent
            assert (np.diff(times(running, stream)) > 0).all()
            assert f"{stream.name}: the source sent nothing for 3 s" in log
        covimap("remove", *(receipt.name for receipt in receipts), "--map", running)
    assert "Traceback" not in log


def test_a_broadcast_gives_each_frame_once_and_ends_when_its_playlist_does(frames, running, client, tmp_path):
    segments = {}
    for n in range(4):
        write_video(tmp_path / "a.ts", frames[10 * n : 10 * n + 10], rate=10, ticks=range(10 * n, 40))
        segments[f"{n}.ts"] = (tmp_path / "a.ts").read_bytes()
    with Files({f"/{name}": data for name, data in segments.items()}) as server:
        url, names = f"{server.root}/a.m3u8", list(segments)
        server.files["/a.m3u8"] = playlist(names[:2])
        (receipt,) = client.feed(url)
        until(lambda: "reconnecting" in stream_of(client, receipt).warning)
        server.files["/a.m3u8"] = playlist(names[:3])
        until(lambda: taken(stream := stream_of(client, receipt)) > 20 and "reconnecting" in stream.warning)
        server.files["/a.m3u8"] = playlist(names) + END
        until(lambda: stream_of(client, receipt).ended)
        assert stream_of(client, receipt).warning == ""
        assert "is now a recording" in covimap("feed", url, "--map", running, "--wait").stderr
    assert (taken(stream := stream_of(client, receipt)), stream.live) == (40, True)


def test_a_url_that_was_taken_for_a_file_or_broke_off_goes_on_when_it_is_fed_again(frames, running, client, tmp_path):
    write_video(tmp_path / "a.mkv", frames)
    whole = (tmp_path / "a.mkv").read_bytes()
    with Files({"/a": whole[: len(whole) // 2]}) as server, Mjpeg(frames) as camera:
        url = f"{server.root}/a"
        assert "truncated" in covimap("feed", url, "--map", running, "--wait").stderr
        server.files["/a"] = whole
        assert "1 accepted" in covimap("feed", url, "--map", running, "--wait").stderr
        assert (client.status().streams[-1].frames, client.status().streams[-1].warning) == (60, "")

        server.files["/a"] = camera.url
        (receipt,) = client.feed(url)
        until(lambda: stream_of(client, receipt).frames > 60)
        assert stream_of(client, receipt).live
        covimap("remove", receipt.name, "--map", running)


def come_back_cropped(camera, client, rows):
    (receipt,) = client.feed(camera.url)
    camera.state = "down"
    until(lambda: "reconnecting" in stream_of(client, receipt).warning)
    camera.frames, camera.state = [rgb[:rows].copy() for rgb in camera.frames], "up"
    return receipt


def test_a_camera_that_is_refused_when_it_comes_back_is_let_go_of(frames, running, client):
    with Mjpeg(frames) as camera:
        receipt = come_back_cropped(camera, client, rows=2)
        until(lambda: "pixels" in stream_of(client, receipt).warning)
        until(lambda: not camera.connections)
        covimap("remove", receipt.name, "--map", running)


def test_a_camera_that_comes_back_in_another_shape_is_another_stream(frames, running, client):
    with Mjpeg(frames) as camera:
        receipt = come_back_cropped(camera, client, rows=90)
        until(lambda: stream_of(client, receipt).ended)
        until(lambda: (last := client.status().streams[-1]).id != receipt.stream and last.frames)
    assert "changed its size" in stream_of(client, receipt).warning
