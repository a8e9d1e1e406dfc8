"""Frames in and poses out: through the Python client, and through one that imports nothing of ours."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pytest
import zmq

from covimap.launch.cluster.keys import make_keys, read_worker_key
from covimap.launch.schema import read_launch_file
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.client import Client
from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.evaluation import position_rmse
from tests.service.helpers import jpeg, served
from tests.support import covimap, read_frames, until

START = 1403715273.262143


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class Stranger:
    """A client that knows only ZeroMQ and msgpack."""

    def __init__(self, addresses, key):
        self.requests, self.events = (zmq.Context.instance().socket(kind) for kind in (zmq.REQ, zmq.SUB))
        for own, address in zip((self.requests, self.events), addresses, strict=True):
            own.curve_secretkey, own.curve_publickey = key.secret.encode(), key.public.encode()
            own.curve_serverkey, own.linger, own.rcvtimeo = key.service.encode(), 0, 120_000
            own.connect(address)
        self.events.subscribe(b"")

    def ask(self, kind, stream="eye", **fields):
        self.requests.send(
            fields.get("raw") or msgspec.msgpack.encode({"version": 1, "type": kind, "stream": stream} | fields)
        )
        return msgspec.msgpack.decode(self.requests.recv()).get("cause", "")

    def heard(self):
        while self.events.poll(300):
            yield msgspec.msgpack.decode(self.events.recv())


@pytest.fixture(scope="module")
def site(video, tmp_path_factory):
    """A service to which the video has been pushed, followed by a second of darkness. It has the events of that."""
    folder, addresses = tmp_path_factory.mktemp("bus"), (free_address(), free_address())
    (key,) = make_keys(folder / "keys", ["robot"])
    rest = '[viewer]\nenabled = false\n[bus]\nframes = "{}"\nposes = "{}"\nkeys = "keys"\n'.format(*addresses)
    rest += "[tracking]\nmax_delay_s = 60\ntimeout_s = 3\n"
    with served(folder / "a.map", rest=rest) as running, Client(folder / "a.map") as client:
        stranger, frames = Stranger(addresses, read_worker_key(key)), read_frames(video.path)
        with client.stream("walk") as stream:
            for number, pixels in enumerate(frames + 20 * [0 * frames[0]]):
                stream.push(pixels, time=START + number / 20)
                time.sleep(0.05)
        client.wait()
        yield running, client, stranger, frames, list(stranger.heard()), addresses


def test_pushed_frames_are_mapped_with_their_times(site, video):
    posed = [image for image in site[1].models()[0].images if image.stream == "walk"]
    np.testing.assert_allclose([image.time for image in posed], START + np.arange(60) / 20, rtol=0, atol=1e-6)
    assert position_rmse(np.array([i.centre for i in posed]), centres(np.array(list(video.truth.values())))) < 0.05


def test_a_stream_is_found_corrected_and_lost(site):
    kinds = [event["type"] for event in site[4]]
    assert kinds[:2] == ["found", "pose"] and "corrected" in kinds
    assert "lost" in kinds[len(kinds) - kinds[::-1].index("found") :]


def test_a_stranger_follows_the_map_and_the_gateway_repeats_its_poses(site):
    running, client, stranger, frames, *_ = site
    before, final = client.status().images, {image.index: image for image in client.models()[0].images}
    with running.http.stream("GET", "/v1/events?stream=guest") as response, ThreadPoolExecutor() as thread:
        sent = thread.submit(next, (line for line in response.iter_lines() if '"pose"' in line))
        assert not stranger.ask("open", "guest", follow=True)
        for number in range(20, 40):
            assert not stranger.ask("frame", "guest", time=number, image=jpeg(frames[number]))
            time.sleep(0.1)
        assert not stranger.ask("close", "guest")
        poses = [event for event in stranger.heard() if event["type"] == "pose"]
        assert len(poses) >= 12 and json.loads(sent.result(30).removeprefix("data: ")) == poses[0]
    for pose in poses:
        np.testing.assert_allclose(
            np.array(pose["cam_from_world"])[:, :3], final[pose["time"]].cam_from_world[:, :3], atol=0.01
        )
    assert client.status().images == before


def test_bad_messages_are_refused_with_the_cause_and_a_silent_stream_ends(site):
    _, client, stranger, *_ = site
    grey = {"pixels": bytes(6400), "width": 80, "height": 80}
    assert "not open" in stranger.ask("frame", time=1, **grey)
    assert "malformed" in stranger.ask("", raw=b"\xc1")
    assert "version 2" in stranger.ask("open", version=2)
    assert "name" in stranger.ask("open", "../up")
    assert "PINHOLE takes 4" in stranger.ask("open", camera="PINHOLE,1")
    assert "128 MB" in stranger.ask("", raw=bytes(129 << 20))
    assert not stranger.ask("open") and not stranger.ask("frame", time=5, **grey)
    assert "out of order" in stranger.ask("frame", time=4, **grey)
    assert "nan" in stranger.ask("frame", time=float("nan"), **grey)
    assert "6400 bytes" in stranger.ask("frame", time=6, **grey | {"width": 81})
    assert "the stream 80 x 80" in stranger.ask("frame", time=6, **grey | {"width": 100, "height": 64})
    assert stranger.ask("frame", time=6, image=b"no picture")
    assert not any(stranger.ask("frame", time=7 + number, **grey) for number in range(500)), "a flood is shed"
    until(lambda: [stream.ended for stream in client.status().streams if stream.name == "eye"] == [True], 60)


def test_one_stream_is_ended_and_keeps_its_frames(site):
    running, client, *_ = site
    stream, grey = client.stream("door"), np.zeros((80, 80), np.uint8)

    def pushed():
        stream.push(grey)
        return [known for known in client.status().streams if known.name == "door" and known.frames]

    until(pushed)
    with ThreadPoolExecutor() as thread:
        ending = thread.submit(covimap, "end", "door", "--map", running.folder.path)
        with pytest.raises(CovimapError, match="has been ended"):
            until(lambda: stream.push(grey), 60)
        ending.result()
    assert [known.ended for known in client.status().streams if known.name == "door" and known.frames] == [True]


def test_the_bus_needs_keys(site, tmp_path):
    with zmq.Context.instance().socket(zmq.REQ) as keyless:
        keyless.linger = 0
        keyless.connect(site[5][0])
        keyless.send(b"")
        assert not keyless.poll(500)
    (tmp_path / "a.toml").write_text('[bus]\nposes = "tcp://mapper.example:7431"')
    with pytest.raises(UsageError, match="needs `keys`"):
        read_launch_file(tmp_path / "a.toml")
