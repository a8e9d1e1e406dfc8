"""Video through the real graph: delay in real time, several sources at once, and an endless stream."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from covimap.protocol.client import Client
from covimap.tools.bench.datasets import RATE, DataSet, write_video
from covimap.tools.bench.running import COMMAND, START_UP_S, memory_mb, processor_seconds, run, service

Rows = Iterator[tuple[str, str, str]]


def _pixels(dataset: DataSet) -> list[np.ndarray]:
    return [frame.to_ndarray(format="rgb24") for frame in dataset.frames()]


def realtime(data: Path, work: Path) -> Rows:
    yield "kitchen", "--realtime", _played(DataSet(data / "kitchen"), work / "realtime.map")


def crowded(data: Path, work: Path) -> Rows:
    photos = str(data / "seneca" / "images")
    yield "kitchen", "beside seneca's photos", _played(DataSet(data / "kitchen"), work / "crowded.map", photos)


def enlarged(data: Path, work: Path) -> Rows:
    original, copy = DataSet(data / "kitchen"), DataSet(work / "enlarged")
    copy.folder.mkdir()
    shutil.copy(original.folder / "truth.txt", copy.folder)
    frames = (frame.to_ndarray(format="rgb24", width=1920, height=1440)[180:-180] for frame in original.frames())
    write_video(copy.folder / "kitchen.mp4", frames)
    yield "kitchen", "1920 x 1080", _played(copy, work / "enlarged.map")


def drive(data: Path, work: Path) -> Rows:
    yield "kitti-00", "--realtime", _played(DataSet(data / "kitti-00"), work / "drive.map")


def _played(dataset: DataSet, folder: Path, *others: str) -> str:
    with service(folder), Client(folder) as client:
        time.sleep(START_UP_S)
        updates = client.subscribe(idle_s=10)
        words = [COMMAND, "feed", *dataset.arguments(), *others, "--map", str(folder), "--realtime", "--wait"]
        with subprocess.Popen(words, stderr=subprocess.DEVNULL):
            times = np.array([(update.captured, update.posed) for update in updates if update.stream])
        captured, posed = times[times[:, 0] >= times[:, 1].min()].T
        delays, model, loops = posed - captured, client.models()[0], client.status().loops_closed
    started = f"the map started after {times[:, 1].min() - times[:, 0].min():.1f} s"
    spread = "median {:.2f} s, 95th percentile {:.2f} s, at most {:.2f} s".format(*np.quantile(delays, (0.5, 0.95, 1)))
    score = dataset.score({image.name: image.cam_from_world for image in model.images})
    outcome = f"{len(model.images)} posed, {loops} loops closed, {score}"
    return f"{started}; {np.mean(delays <= 0.5):.1%} within 0.5 s, {spread}; {outcome}"


def mixed(data: Path, work: Path) -> Rows:
    dataset, given = DataSet(data / "kitchen"), work / "mixed"
    frames, stills = _pixels(dataset), range(16, 1000, 33)
    given.mkdir()
    for index in stills:
        cv2.imwrite(str(given / f"{index:06d}.jpg"), frames[index][..., ::-1])
    rest = [index for index in range(len(frames)) if index not in stills]
    halves = {"first.mp4": rest[: len(rest) // 2], "second.mp4": rest[len(rest) // 2 :]}
    for name, indices in halves.items():
        write_video(given / name, (frames[index] for index in indices))
    status = run(given, "--map", work / "mixed.map").status
    images = Client(work / "mixed.map").models()[0].images
    poses = {f"{halves[i.stream][i.index or 0]:06d}" if i.stream else i.name: i.cam_from_world for i in images}
    yield (
        "kitchen",
        "two videos and 30 photos",
        f"{len(poses)} posed in {status['models']} model, {dataset.score(poses)}",
    )


def _passes(frames: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the frames forward and back for ever, with fresh noise in each frame and a new crop in each pass."""
    random, (height, width, _) = np.random.default_rng(0), frames[0].shape
    noise = random.integers(0, 7, (2 * height, width - 16, 3), np.uint8)
    while True:
        x, y = random.integers(0, 17, 2)
        for rgb in frames:
            top = random.integers(height)
            yield cv2.add(rgb[y : y + height - 16, x : x + width - 16], noise[top : top + height - 16])
        frames = frames[::-1]


def endurance(data: Path, work: Path, minutes: int = 60) -> Rows:
    """Feed an endless stream at full speed. While a minute of video costs the same, so does its delay when live."""
    folder, minute = work / "endurance.map", 60 * RATE
    video = write_video(work / "endless.mp4", islice(_passes(_pixels(DataSet(data / "kitchen"))), minutes * minute))
    words = [COMMAND, "feed", str(video), "--map", str(folder)]
    with service(folder) as process, Client(folder) as client, subprocess.Popen(words, stderr=subprocess.DEVNULL):
        step, spent = max(1, minutes // 10), 0.0
        for reached in range(step, minutes + 1, step):
            while (status := client.status()).images - status.backlog["mapping"] < reached * minute:
                time.sleep(0.5)
            before, spent = spent, processor_seconds(process)
            sizes = f"{status.registered} posed, {status.keyframes} keyframes, {status.points} points"
            cost = f"{memory_mb(process):.0f} MB, {(spent - before) / step:.0f} processor seconds a minute"
            yield "endless kitchen", f"minute {reached}", f"{sizes}, {cost}"
