"""`run` on photos or on one video gives one map, whatever the number of workers and whichever node is held up."""

import subprocess
import time
from contextlib import suppress
from itertools import cycle

import numpy as np
import psutil

from covimap.protocol.client import Client
from covimap.tools.synthetic.paths import orbit
from tests.support import COMMAND, children, covimap, poses_of, read_frames, write_video

# Limits under which a small input reaches all that would otherwise go by the clock.
EAGER = """
[mapping]
pause_s = 0.01
adjustment = {background_from_images = 4}
keyframes = {min_keyframes = 0}
streams = {spare_frames = 5}
[retrieval]
neighbours = 4
"""


def poses(folder):
    (model,) = Client(folder).models()
    return np.array([pose for _, pose in sorted(poses_of(model).items())])


def idle_and_held_up(source, tmp_path):
    (tmp_path / "idle.toml").write_text(EAGER + "[extraction]\nworkers = 1\n[matching]\nworkers = 1\n")
    (tmp_path / "held.toml").write_text(EAGER + "[extraction]\nworkers = 2\n[matching]\nworkers = 3\n")
    covimap("run", source, "--map", tmp_path / "idle.map", "--launch", tmp_path / "idle.toml")
    victims = cycle(["mapping", "matching", "ingest", "mapping", "retrieval"])
    held = set()
    with subprocess.Popen(
        [COMMAND, "run", source, "--map", tmp_path / "held.map", "--launch", tmp_path / "held.toml"]
    ) as run:
        while run.poll() is None:
            with suppress(psutil.Error, KeyError):
                (victim := children(run)[name := next(victims)]).suspend()
                time.sleep(0.2)
                held |= {name} if victim.status() == psutil.STATUS_STOPPED else set()
                victim.resume()
            time.sleep(0.05)
    assert run.returncode == 0
    assert held == {"mapping", "matching", "ingest", "retrieval"}
    return poses(tmp_path / "idle.map"), poses(tmp_path / "held.map")


def test_photos_with_near_duplicates(town, tmp_path):
    path = np.repeat(orbit(12, 14, 7, degrees=120), 3, axis=0)
    path[:, :, 3] += np.random.default_rng(0).normal(0, 0.03, (len(path), 3))
    town.write_photos(tmp_path / "photos", path)
    idle, held = idle_and_held_up(tmp_path / "photos", tmp_path)
    assert len(idle) == 36
    np.testing.assert_array_equal(idle, held)


def test_a_video_long_enough_to_retire_frames(video, tmp_path):
    frames = read_frames(video.path)
    write_video(tmp_path / "long.mp4", (frames + frames[::-1]) * 5)
    idle, held = idle_and_held_up(tmp_path / "long.mp4", tmp_path)
    assert len(idle) == 600
    np.testing.assert_array_equal(idle, held)


def test_another_seed_draws_other_samples(photos, mapped, tmp_path):
    covimap("run", photos.path, "--map", tmp_path / "a.map", "--seed", 1)
    ours, usual = poses(tmp_path / "a.map"), poses(mapped)
    assert ours.shape == usual.shape
    assert not np.array_equal(ours, usual)
