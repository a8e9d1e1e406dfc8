"""What several tests share: the real command, a running service, and files to feed."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import av
import psutil

from covimap.protocol.errors import SURVIVED
from covimap.protocol.folder import MARKER, MapFolder

COMMAND = str(Path(sys.executable).with_name("covimap"))
PATIENCE_S = 300  # the first run compiles
LEAN = "[extraction]\nworkers = 1\n[matching]\nworkers = 1\n[viewer]\nenabled = false\n"  # a launch file


@dataclass(frozen=True)
class Rendered:
    path: Path
    truth: dict


def covimap(*arguments, status=0, crashes=False):
    done = subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S)
    assert crashes or ("Traceback" not in done.stderr and SURVIVED not in done.stderr), done.stderr
    assert done.returncode == status, done.stderr
    return done


def covimap_json(*arguments, status=0):
    return json.loads(covimap(*arguments, "--json", status=status).stdout)


def until(condition, timeout_s=PATIENCE_S, every_s=0.05):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(every_s)
    return result


@contextmanager
def service(folder, *arguments, crashes=False):
    """A running `covimap launch`. Its log is the file `<folder>.log`."""
    with Path(f"{folder}.log").open("a") as log:
        process = subprocess.Popen([COMMAND, "launch", *map(str, arguments), "--map", str(folder)], stderr=log)
    try:
        until(lambda: process.poll() is not None or ((folder / MARKER).exists() and MapFolder(folder).sockets()))
        assert process.poll() is None, Path(f"{folder}.log").read_text()
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        process.wait(30)
    assert crashes or SURVIVED not in Path(f"{folder}.log").read_text()


def children(process):
    """The processes of a service, by name."""
    found = {}
    for child in psutil.Process(process.pid).children():
        try:
            words = child.cmdline()
        except psutil.Error:
            continue
        if "covimap.launch.child" in words:
            found[words[-1]] = child
    return found


def lean_launch(folder, rest=""):
    """A launch file for a service that starts quickly."""
    (folder / "lean.toml").write_text(LEAN + rest)
    return folder / "lean.toml"


_IN_EACH_PROCESS = """
import os, sys
def in_fork(steps, real=os.nice):
    os.nice = real
    with open("/proc/self/cmdline") as file:
        sys.orig_argv[-1:] = file.read().strip("\\0").split()
    exec(CODE, globals())
    return real(steps)
if sys.orig_argv[-1] == "covimap.launch.fork_server":
    os.nice = in_fork
else:
    exec(CODE)
"""


def inject(monkeypatch, folder, code):
    """Have every Python process that the test starts run `code` first. A fork finds its name in `sys.orig_argv`."""
    (folder / "sitecustomize.py").write_text(f"CODE = {code!r}\n{_IN_EACH_PROCESS}")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def crash(node):
    """End a node of this process without committing."""
    for socket, _ in node.poller.sockets:
        socket.close()
    node.store.close()


def poses_of(model):
    return {image.name: image.cam_from_world for image in model.images}


def read_frames(path):
    with av.open(str(path)) as container:
        return [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]


def write_video(path, frames, rate=20, codec="libx264", pixels="yuv420p", rotation=0, ticks=None, muxer=None):
    """`ticks` are the frames' times in periods of `rate`. `muxer` holds options of the container."""
    options = {"crf": "16", "preset": "ultrafast", "x265-params": "log-level=none", "deadline": "realtime", "g": "10"}
    with av.open(str(path), "w", container_options=muxer) as container:
        stream = container.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], pixels
        if rotation:
            stream.set_display_rotation(rotation)
        for number, rgb in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(rgb, format="rgb24")
            frame.pts = number if ticks is None else ticks[number]
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
