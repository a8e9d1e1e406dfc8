"""`covimap follow`, and the sources that are neither files nor cameras."""

import json
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

import covimap as package
from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.video.sources import open_source
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import find_sources
from covimap.protocol.formats.bags import RAW, with_topics
from covimap.protocol.messages import VideoSource
from tests.end_to_end.test_merging_maps import contents
from tests.service.helpers import jpeg
from tests.support import COMMAND, covimap, lean_launch, read_frames, write_video


def test_a_video_is_followed_and_found_again_and_the_map_is_unchanged(mapped, photos, video, tmp_path):
    frames = read_frames(video.path)
    write_video(tmp_path / "a.mp4", [*frames[30:], *5 * [0 * frames[0]], *frames[:20]])
    (model,) = package.open(mapped).models
    before = contents(mapped)
    lines = [
        json.loads(line)
        for line in covimap("follow", tmp_path / "a.mp4", "--map", mapped, "--json").stdout.splitlines()
    ]
    assert contents(mapped) == before
    assert [line["time"] for line in lines] == pytest.approx(np.arange(55) / 20)
    lost = [number for number, line in enumerate(lines) if line["cam_from_world"] is None]
    assert lost[:5] == [30, 31, 32, 33, 34] and len(lost) < 9 and lines[0]["model"] == 0

    true = centres(np.array([photos.truth[image.name] for image in model.images]))
    truth_from_map, path = align_points(np.array([i.centre for i in model.images]), true), list(video.truth.values())
    for line, pose in zip(lines, [*path[30:], *5 * [None], *path[:20]], strict=True):
        if line["cam_from_world"]:
            assert (
                np.linalg.norm(truth_from_map.points(centres(np.array(line["cam_from_world"]))) - centres(pose)) < 0.15
            )


def test_a_video_on_standard_input_is_mapped_whole(video, tmp_path):
    write_video(tmp_path / "a.ts", read_frames(video.path)[:30])
    command = [COMMAND, "run", "-", "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path), "--json"]
    done = subprocess.run(command, input=(tmp_path / "a.ts").read_bytes(), capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["registered"] == 30


def frames_of(url):
    source = open_source(VideoSource("url", url.encode(), "camera"), 1)
    frames = list(source.pictures())
    source.close()
    return frames


def serve(server, data, connections):
    for _ in range(connections):
        with server.accept()[0] as peer:
            peer.sendall(data)
            peer.shutdown(socket.SHUT_WR)
            peer.recv(4096)


def test_an_mjpeg_cameras_times_are_kept():
    stamps, picture = [1403715273.25 + number / 7 for number in range(5)], jpeg(np.zeros((64, 64, 3), np.uint8))
    part = b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\nX-Timestamp: %.6f\r\n\r\n%s\r\n"
    data = b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace;boundary=b\r\n\r\n"
    data += b"".join(part % (len(picture), stamp, picture) for stamp in stamps)
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as thread:
        server.settimeout(10)
        thread.submit(serve, server, data, 2)
        frames = frames_of(f"http://127.0.0.1:{server.getsockname()[1]}/stream")
    assert [frame.time for frame in frames] == pytest.approx(stamps, rel=0, abs=1e-6)


def test_bare_tcp_and_udp_are_read(video, tmp_path):
    write_video(tmp_path / "a.ts", [np.ascontiguousarray(frame[:96, :96]) for frame in read_frames(video.path)])
    data = (tmp_path / "a.ts").read_bytes()
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as thread:
        server.settimeout(10)
        thread.submit(serve, server, data, 1)
        port = server.getsockname()[1]
        assert len(frames_of(f"tcp://127.0.0.1:{port}")) == 60
        received = thread.submit(frames_of, f"udp://127.0.0.1:{port}")
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for start in range(0, len(data), 1316):
                sender.sendto(data[start : start + 1316], ("127.0.0.1", port))
                time.sleep(0.005)
        assert len(received.result()) >= 20


def test_an_mcap_files_raw_frames_are_read(tmp_path):
    store = get_typestore(Stores.LATEST)
    header, stamp, image = (store.types[name] for name in ("std_msgs/msg/Header", "builtin_interfaces/msg/Time", RAW))
    with Writer(tmp_path / "bag", version=9, storage_plugin=StoragePlugin.MCAP) as bag:
        topic = bag.add_connection("/eye", RAW, typestore=store)
        for number, encoding in enumerate(("mono8", "32FC1", "mono8"), 1):
            padded = np.tile(np.arange(66, dtype=np.uint8), 64)
            bag.write(
                topic,
                number,
                store.serialize_cdr(image(header(stamp(number, 0), ""), 64, 64, encoding, 0, 66, padded), RAW),
            )
    for location in (tmp_path / "bag", *(tmp_path / "bag").glob("*.mcap")):
        feed = with_topics(Feed(find_sources([location])), None, rig=False)
        source = open_source(feed.video_source(*feed.sources), 1)
        frames = list(source.pictures())
        assert [frame.time for frame in frames] == [1, 3] and "32FC1" in source.damage
        assert frames[0].convert((64, 64), True)[5].tolist() == list(range(64))
