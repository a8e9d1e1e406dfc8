"""A live stream beside other work, through the real graph."""

import signal

from covimap.protocol.client import Client
from tests.cameras.rtsp import Rtsp
from tests.support import PATIENCE_S, children, read_frames, service, until


def test_a_live_stream_sheds_and_counts_frames_while_the_mapper_stalls(mapped, video, tmp_path):
    frames = read_frames(video.path)
    camera, folder = Rtsp(frames + frames[::-1], rate=8, takes=[120]), tmp_path / "a.map"
    with service(folder) as process, Client(folder) as client:
        client.wait(PATIENCE_S)
        client.feed(camera.url)
        # Opening a stream buffers its first frames, which then come in a burst.
        until(lambda: (stream := client.status().streams[0]).frames + stream.dropped >= 50)
        mapper = children(process)["mapping"]
        mapper.send_signal(signal.SIGSTOP)
        before = client.status().images
        until(lambda: "reconnecting" in client.status().streams[0].warning)
        assert client.status().images - before <= 16, "about a second of frames may queue"
        mapper.send_signal(signal.SIGCONT)
        (stream,) = client.wait(PATIENCE_S).streams
    assert stream.dropped >= 30
    assert 116 <= stream.frames + stream.dropped <= 120
