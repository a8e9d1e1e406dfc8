"""Rigs, pushed frames and following: `python -m covimap.tools.bench robots DATA`."""

import json
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.client import Client
from covimap.protocol.snapshot import ModelSnapshot
from covimap.tools.bench.datasets import RATE, DataSet, write_video
from covimap.tools.bench.running import COMMAND, START_UP_S, run, service

Rows = Iterator[tuple[str, str, str]]

_BASELINES_M = {"euroc": 0.110, "kitti-06-stereo": 0.537}
_EPOCH = 1403715273.262143


def _metric_score(dataset: DataSet, poses: Mapping[str, np.ndarray]) -> str:
    truth = dataset.truth()
    true = np.array([truth[str(PurePosixPath(name).with_suffix(""))] for name in poses])
    scale = float(align_points(centres(true), centres(np.array(list(poses.values())))).scale)
    return f"{len(poses)} posed, {dataset.score(poses)}, scale {scale - 1:+.2%}"


def _poses(model: ModelSnapshot) -> dict[str, np.ndarray]:
    return {image.name: image.cam_from_world for image in model.images}


def rigs(data: Path, work: Path) -> Rows:
    for name, baseline in _BASELINES_M.items():
        done = run(*(dataset := DataSet(data / name)).arguments(), "--baseline", baseline, "--map", work / name)
        score = _metric_score(dataset, _poses(Client(work / name).models()[0]))
        yield name, f"--baseline {baseline}", f"{score}, {done.status['quality'][0]['verdict']}, {done.seconds:.0f} s"


def _push(
    folder: Path, frames: Mapping[str, Sequence[np.ndarray]], rate: float, **options: Any
) -> list[dict[str, Any]]:
    """Push each stream's frames at their rate, and return the events."""
    with Client(folder) as client, ThreadPoolExecutor() as thread:
        with ExitStack() as stack:
            streams = {name: stack.enter_context(client.stream(name, **options)) for name in frames}
            events, start = thread.submit(list, Client(folder).events(idle_s=5)), time.time()
            for number, moment in enumerate(zip(*frames.values(), strict=True)):
                time.sleep(max(0.0, start + number / rate - time.time()))
                for stream, pixels in zip(streams.values(), moment, strict=True):
                    stream.push(pixels, _EPOCH + number / rate)
        client.wait()
        return events.result()


def _delays(events: list[dict[str, Any]]) -> str:
    """Summarise the delays of the frames that came once there was a model."""
    times = np.array([(event["captured"], event["posed"]) for event in events if event["type"] == "pose"])
    delays = np.diff(times[times[:, 0] >= times[:, 1].min()])
    return f"median delay {1000 * np.median(delays):.0f} ms, {np.mean(delays <= 0.5):.1%} within 0.5 s"


def stereo(data: Path, work: Path) -> Rows:
    dataset, sides = DataSet(data / "kitti-06-stereo"), ["cam0", "cam1"]
    files = {side: sorted((dataset.folder / "images" / side).iterdir()) for side in sides}
    frames = {side: [np.array(Image.open(file)) for file in own] for side, own in files.items()}
    with service(folder := work / "stereo.map"):
        time.sleep(START_UP_S)
        events = _push(folder, frames, 10, camera=dataset.arguments()[-1], rig=sides, baseline=0.537)
    images = Client(folder).models()[0].images
    names = [f"{i.stream}/{files[i.stream or ''][round(((i.time or 0) - _EPOCH) * 10)].name}" for i in images]
    score = _metric_score(dataset, {name: image.cam_from_world for name, image in zip(names, images, strict=True)})
    yield "kitti-06-stereo", "pushed at 10 fps", f"{_delays(events)}; {score}"


def pushed(data: Path, work: Path) -> Rows:
    dataset = DataSet(data / "kitchen")
    with service(folder := work / "pushed.map"):
        frames = [frame.to_ndarray(format="rgb24") for frame in dataset.frames()]
        time.sleep(START_UP_S)
        events = _push(folder, {"kitchen": frames}, RATE)
    images = Client(folder).models()[0].images
    numbers = [round(((image.time or 0) - _EPOCH) * RATE) for image in images]
    off_s = max(abs((image.time or 0) - (_EPOCH + n / RATE)) for image, n in zip(images, numbers, strict=True))
    score = dataset.score({f"{n:06d}": image.cam_from_world for image, n in zip(images, numbers, strict=True)})
    yield "kitchen", "pushed at 30 fps", f"{_delays(events)}; {len(images)} posed, {score}, times within {off_s:.0e} s"


def following(data: Path, work: Path) -> Rows:
    """Follow the second half in a map of the first. When it is pushed, the lens is covered for a second."""
    dataset, folder = DataSet(data / "kitchen"), work / "half.map"
    frames = [frame.to_ndarray(format="rgb24") for frame in dataset.frames()]
    half, covered = len(frames) // 2, range(100, 100 + RATE)
    run(write_video(work / "first.mp4", frames[:half]), "--map", folder)
    words = [COMMAND, "follow", str(write_video(work / "second.mp4", frames[half:])), "--map", str(folder), "--json"]
    lines = list(map(json.loads, subprocess.run(words, capture_output=True, check=True).stdout.splitlines()))
    poses = {
        f"{half + line['index']:06d}": np.array(line["cam_from_world"]) for line in lines if line["cam_from_world"]
    }
    yield "kitchen", "followed from a file", f"{len(poses)} of {len(lines)} posed, {dataset.score(poses)}"
    with service(folder):
        shown = [0 * frame if number in covered else frame for number, frame in enumerate(frames[half:])]
        events = _push(folder, {"second": shown}, RATE, follow=True)
    posed = {round((e["time"] - _EPOCH) * RATE): np.array(e["cam_from_world"]) for e in events if e["type"] == "pose"}
    score = dataset.score({f"{half + number:06d}": pose for number, pose in posed.items()})
    again_s = (min(number for number in posed if number >= covered.stop) - covered.stop) / RATE
    outcome = f"{len(posed)} of {len(shown) - RATE} posed, {score}, found again after {again_s:.2f} s"
    yield "kitchen", "followed live", f"{_delays(events)}; {outcome}"


PARTS = {part.__name__: part for part in (rigs, stereo, pushed, following)}
