"""A camera device, through FFmpeg's own Video4Linux code and a stand-in for the driver."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from covimap.protocol.client import Client
from covimap.protocol.errors import UsageError
from covimap.protocol.feeding.capture import Capture, parse_capture
from tests.support import covimap, lean_launch, service, until

OPEN_EACH = """
import os, sys
from covimap.nodes.video.decoding import Video
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.capture import parse_capture
from covimap.protocol.messages import VideoSource
for mode in sys.argv[2:]:
    try:
        source = VideoSource("device", os.fsencode(sys.argv[1]), "camera", capture=parse_capture(mode or None))
        video = Video(source, 10)
        picture = next(video.pictures())
        print("{}x{}".format(*picture.size), video._stream.average_rate, video._stream.codec_context.name)
        video.close()  # which the picture must outlive
        picture.convert(picture.size, True)
    except CovimapError as error:
        print(error)
"""


@pytest.fixture
def device(frames, tmp_path, monkeypatch):
    """For processes started from here. A terminal of the test's own lends its path, as a character device."""
    if not (shutil.which("cc") and Path("/usr/include/linux/videodev2.h").exists()):
        pytest.skip("the stand-in for a webcam needs a C compiler and Linux's headers")
    source = Path(__file__).with_name("webcam.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", tmp_path / "webcam.so", source], check=True)
    Image.fromarray(frames[0]).resize((640, 360)).save(tmp_path / "frame.jpg")
    monkeypatch.setenv("LD_PRELOAD", str(tmp_path / "webcam.so"))
    monkeypatch.setenv("WEBCAM", str(tmp_path))
    monkeypatch.setenv("MALLOC_PERTURB_", "165")  # so that a use of freed memory shows
    ends = os.openpty()
    yield os.ttyname(ends[1])
    for end in ends:
        os.close(end)


def test_the_mode_keeps_the_rate_or_is_the_one_asked_for(device):
    offered = "320x240,yuyv422 at 30, 15; 640x360,yuyv422 at 5; 320x240,mjpeg at 30; 640x360,mjpeg at 60, 30"
    expected = {  # in turn, on a camera that is set to 640x360 and keeps what it is given
        "": "640x360 30 mjpeg",
        "yuyv422": "640x360 5 rawvideo",
        "60": "640x360 60 mjpeg",
        "640x360": "640x360 60 mjpeg",
        "15": "320x240 15 rawvideo",
        "320x240": "320x240 30 rawvideo",
        "MJPG, 29.97, 640x360": "640x360 30 mjpeg",
        "640x360,30,yuyv422": f"{device} has no mode 640x360,30,yuyv422; it has {offered}",
    }
    done = subprocess.run(
        [sys.executable, "-Xfaulthandler", "-c", OPEN_EACH, device, *expected], capture_output=True, text=True
    )
    assert done.stdout.splitlines() == list(expected.values()), done.stderr


def test_a_webcam_comes_back_after_it_was_unplugged_and_another_size_is_another_stream(device, tmp_path):
    folder, source = tmp_path / "a.map", f'[[sources]]\npath = "{device}"\ncapture = "320x240,15"'
    with service(folder, lean_launch(tmp_path, source)), Client(folder) as client:

        def stream():
            return until(lambda: client.status().streams)[0]

        until(lambda: stream().frames)
        (tmp_path / "unplugged").touch()
        until(lambda: "as a camera: No such device; reconnecting" in stream().warning)
        before = stream().frames
        (tmp_path / "unplugged").unlink()
        until(lambda: stream().frames > before and not stream().warning)
    with service(folder, lean_launch(tmp_path)), Client(folder) as client:
        assert "has no mode 1x1" in covimap("feed", device, "--capture", "1x1", "--map", folder, status=1).stderr
        client.feed(device, capture="640x360")
        assert len(client.status().streams) == 2


@pytest.mark.parametrize("text", ["", "big", "640x", "0x480", "0", "30,60", "-1", "nan", "9" * 400, "640x480,,30"])
def test_a_bad_mode_is_named(text):
    with pytest.raises(UsageError, match="capture mode"):
        parse_capture(text)


def test_a_mode_is_only_for_a_device(video, tmp_path):
    assert parse_capture("mjpeg,7.5") == Capture(None, 7.5, "mjpeg")
    assert "no source is one" in covimap("run", video.path, "--capture", "30", "--map", tmp_path / "a", status=2).stderr
