"""Measure a running service: `python -m covimap.tools.bench.service DATA_DIR [CASE...]`. Run nothing else meanwhile."""

import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import psutil

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import angle_deg, centres
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.exports.framing import frame_models
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.nodes.viewer.options import ViewerOptions
from covimap.nodes.viewer.source import ViewerData
from covimap.protocol import tables
from covimap.protocol.cameras import Camera
from covimap.protocol.control import ControlReport
from covimap.protocol.folder import MapFolder, MapLock
from covimap.protocol.store import open_writer, reading
from covimap.tools.bench.running import COMMAND, memory_mb, require_no_failures, run
from covimap.tools.synthetic.paths import orbit, read_trajectory

Rows = Iterator[tuple[str, str]]

_CLIENTS = 20
_LEFT_OUT = ("0007", "0015", "0023")
_IDLE_S = 10.0


@contextmanager
def _serving(folder: Path) -> Iterator[tuple[httpx.Client, subprocess.Popen[bytes]]]:
    log = folder.with_suffix(".log")
    with log.open("w") as file, subprocess.Popen([COMMAND, "launch", "--map", folder], stderr=file) as process:
        try:
            while not (url := re.search(r"http://[^/]+", log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.05)
            with httpx.Client(base_url=url[0], timeout=600, trust_env=False) as http:
                while http.get("/healthz").status_code != 200:
                    time.sleep(0.05)
                yield http, process
            require_no_failures(read_status(MapFolder(folder), cameras=False).failures)
        finally:
            process.terminate()


def _load(process: subprocess.Popen[bytes], seconds: float) -> float:
    """Return the share of one core that the process and its children take."""
    members = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    before = sum(sum(member.cpu_times()[:2]) for member in members)
    time.sleep(seconds)
    return (sum(sum(member.cpu_times()[:2]) for member in members) - before) / seconds


def _rest(process: subprocess.Popen[bytes]) -> None:
    while _load(process, 1.5) > 0.05:
        pass


def crowd(data: Path, work: Path) -> Rows:
    """Upload every photo in a random order, with a fifth of them sent again and a tenth cut short."""
    photos = [(path.name, path.read_bytes()) for path in sorted((data / "seneca" / "images").iterdir())]
    files = photos + photos[::5] + [(f"cut-{name}", content[:20_000]) for name, content in photos[::10]]
    random.Random(0).shuffle(files)
    folder, seconds = MapFolder(work / "crowd.map"), []
    with _serving(folder.path) as (http, process), ThreadPoolExecutor(_CLIENTS + 1) as pool:
        _rest(process)
        clients = [httpx.Client(base_url=http.base_url, timeout=600, trust_env=False) for _ in range(_CLIENTS)]

        def send(number: int) -> list[dict[str, object]]:
            with clients[number] as client:
                return [
                    client.post("/v1/images", files={"files": f}).json()["files"][0] for f in files[number::_CLIENTS]
                ]

        def finish() -> list[dict[str, object]]:
            outcomes = [outcome for share in pool.map(send, range(_CLIENTS)) for outcome in share]
            http.post("/v1/wait").raise_for_status()
            return outcomes

        started, job = time.perf_counter(), pool.submit(finish)
        while not job.done():
            seconds.append(http.get("/v1/status").raise_for_status().elapsed.total_seconds())
            time.sleep(0.05)
        total_s, status = time.perf_counter() - started, http.get("/v1/status").json()
    with reading(folder.store("ingest")) as txn:
        stored = tables.PHOTOS.by_id(txn)
    once = {o["id"] for o in job.result() if o["id"] is not None} == set(stored) and len(stored) == len(photos)
    counts = ", ".join(
        f"{sum(o['outcome'] == k for o in job.result())} {k}" for k in ("accepted", "duplicate", "rejected")
    )
    yield f"{_CLIENTS} clients upload seneca", f"{counts}; each acknowledged photo stored once: {once}"
    yield "registered", f"{status['registered']} in {status['models']} models, after {total_s:.0f} s"
    median, worst = 1000 * np.quantile(seconds, [0.5, 1])
    yield "/v1/status meanwhile", f"median {median:.0f} ms, slowest {worst:.0f} ms of {len(seconds)}"


def gps(data: Path, work: Path) -> Rows:
    folder = MapFolder(work / "seneca.map")
    result = run(data / "seneca" / "images", "--map", folder.path)
    yield "seneca by `run`", f"{result.status['registered']} registered, after {result.seconds:.0f} s"
    models = read_models(folder)[:1]
    with reading(folder.store("ingest")) as txn:
        photos = tables.PHOTOS.by_id(txn)
    true = frame_models(models, photos, ControlReport(), Align.GPS, None, Format.COLMAP)
    yield "aligned to GPS", str(true.alignments[0])
    abroad = sorted(photos)[80]
    photos[abroad].gps = 48.858, 2.294, 35.0
    misled = frame_models([replace(models[0], world=None)], photos, ControlReport(), Align.GPS, None, Format.COLMAP)
    pairs = zip(true.models[0].images, misled.models[0].images, strict=True)
    moved = max(np.linalg.norm(a.centre - b.centre) for a, b in pairs)
    yield "with one photo in Paris", f"{misled.alignments[0]}; no camera moves more than {moved:.2f} m"


def castle(data: Path, work: Path) -> Rows:
    photos, folder = sorted((data / "castle" / "images").iterdir()), MapFolder(work / "castle.map")
    left_out = [path for path in photos if path.stem in _LEFT_OUT]
    run(*(path for path in photos if path not in left_out), "--map", folder.path)
    truth, images = read_trajectory(data / "castle" / "truth.txt"), read_models(folder)[0].images
    true_centres = centres(np.array([truth[Path(image.name).stem] for image in images]))
    to_truth = align_points(np.array([image.centre for image in images]), true_centres)
    with _serving(folder.path) as (http, process):
        _rest(process)
        for path in [*left_out, min((data / "lund" / "images").iterdir())]:
            response = http.post("/v1/locate", files={"files": (path.name, path.read_bytes())})
            (place,) = response.json()["images"]
            result = f"{response.elapsed.total_seconds():.2f} s, {place['outcome']}"
            if place["outcome"] == "found" and path in left_out:
                pose = to_truth.poses(np.array(place["cam_from_world"]))
                error = angle_deg(pose[:, :3] @ truth[path.stem][:, :3].T)
                result += f", {place['inliers']} inliers, {error:.2f} degrees from the truth"
            yield f"locate {path.parent.parent.name}/{path.name}", result
        started = time.perf_counter()
        subprocess.run([COMMAND, "locate", left_out[0], "--map", folder.path], check=True, capture_output=True)
        yield "`covimap locate`, the whole command", f"{time.perf_counter() - started:.2f} s"
        for path in left_out:
            held, started = http.get("/v1/status").json()["images"], time.perf_counter()
            (file,) = http.post("/v1/images", files={"files": (path.name, path.read_bytes())}).json()["files"]
            while (state := http.get(f"/v1/images/{file['id']}").json()["state"]) != "registered":
                if time.perf_counter() > started + 30:
                    break
                time.sleep(0.02)
            yield (
                f"{path.name} into an idle service with {held}",
                f"{state} after {time.perf_counter() - started:.2f} s",
            )
            http.post("/v1/wait")
            _rest(process)
        yield "idle", f"{100 * _load(process, _IDLE_S):.1f}% of a core, {memory_mb(process):.0f} MB"


def write_large_map(path: Path, points: int = 10**6, images: int = 2000) -> MapFolder:
    """Write a map of rolling ground under a ring of cameras, three to a point. Only the viewer can use it."""
    lock = MapLock(path)
    lock.release()
    xyz = np.random.default_rng(0).uniform(-10, 10, (points, 3))
    xyz[:, 1] = np.sin(xyz[:, 0]) * np.cos(xyz[:, 2])
    colours, size = (128 + xyz * (12, 120, 12)).astype(np.uint8), tables.POINTS_PER_BLOCK
    ingest, mapping = (open_writer(lock.folder.store(node)) for node in ("ingest", "mapping"))
    with ingest.write() as photos, mapping.write() as txn:
        camera = Camera("SIMPLE_PINHOLE", (500.0, 320.0, 240.0))
        tables.CALIBRATIONS.put(txn, 0, value=tables.Calibration(camera, 640, 480, "", "given", 500.0))
        tables.MAPPER.put(txn, value=tables.MapperState({0: tables.ModelSummary(images, images, points, images, True)}))
        for n in range(0, points, size):
            tables.POINTS.put(txn, n // size, value=tables.PointBlock(xyz[n : n + size], colours[n : n + size]))
        for image, pose in enumerate(orbit(images, 12, 5)):
            seen = (np.arange(3 * points // images, dtype=np.int32) + image * points // images) % points
            row = tables.Observations(np.arange(len(seen), dtype=np.uint16), seen, np.zeros((len(seen), 2), "f4"))
            tables.OBSERVATIONS.put(txn, image, value=row)
            tables.PLACEMENTS.put(txn, image, value=tables.Placement(0, 0, pose.ravel().tolist(), True, 0, ""))
            tables.PHOTOS.put(photos, image, value=tables.Photo(f"{image}.jpg", "0" * 64, 640, 480))
    ingest.close()
    mapping.close()
    return lock.folder


def viewer(data: Path, work: Path) -> Rows:
    source = ViewerData(write_large_map(work / "large.map"), ViewerOptions())
    started = time.thread_time()
    scene = source.scene(0)
    layers = scene.describe()["layers"] if scene else []
    yield "one refresh of the viewer at a million points", f"{time.thread_time() - started:.2f} s, {len(layers)} layers"


def main(data: str = "", *names: str) -> None:
    cases = {case.__name__: case for case in (crowd, gps, castle, viewer)}
    if not data or not Path(data).is_dir() or not cases.keys() >= set(names):
        raise SystemExit(f"usage: python -m covimap.tools.bench.service DATA_DIR [{' '.join(cases)}]")
    print("| case | result |\n|---|---|")
    with tempfile.TemporaryDirectory() as work:
        for name in names or cases:
            for case, result in cases[name](Path(data), Path(work)):
                print(f"| {case} | {result} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
