"""The cost of an image as the map grows: the real service, on a synthetic collection whose features are given."""

import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol import tables
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder, MapLock
from covimap.protocol.log import Log
from covimap.protocol.messages import PHOTO_LANE, Described
from covimap.protocol.store import open_writer, reading
from covimap.tools.bench.running import memory_mb, progress_of, service
from covimap.tools.evaluation import position_rmse
from covimap.tools.synthetic.collection import Collection

NODES = ("retrieval", "matching", "mapping")
_SAMPLE_S = 0.5
_STORED_AT_ONCE = 500


@dataclass(frozen=True)
class Growth:
    """By node, `spent` holds rows of images done and processor seconds. `memory` holds rows of images mapped and MB."""

    spent: dict[str, np.ndarray]
    memory: np.ndarray
    refining_s: float  # of processor time, after the last image
    restart_s: float
    outcome: str

    def milliseconds(self, node: str, start: int, end: int) -> float:
        """Return a node's mean processor time for an image, over the images from `start` to `end`."""
        return float(np.diff(np.interp([start, end], *self.spent[node].T))[0] * 1000 / (end - start))

    def peak_mb(self, images: int) -> float:
        return float(self.memory[self.memory[:, 0] <= images, 1].max(initial=0))

    def rows(self, images: int, step: int) -> Iterator[tuple[str, ...]]:
        for end in range(step, images + 1, step):
            costs = (f"{self.milliseconds(n, end - step, end):.1f} ({self.milliseconds(n, 0, end):.1f})" for n in NODES)
            yield str(end), *costs, f"{self.peak_mb(end):.0f}"


def store_views(path: Path, world: Collection, views: range) -> MapFolder:
    """Leave a map as ingest and extraction would after these views. No service may be running."""
    lock = MapLock(path)
    for node in ("ingest", "extraction"):
        with closing(open_writer(lock.folder.store(node))) as store, store.write() as txn:
            progress = tables.read_progress(txn)
            progress.counters["images"] = views.stop
            for view in views:
                if node == "ingest":
                    tables.PHOTOS.put(txn, view, value=world.photo(view))
                    progress.counters["ids"] = view + 1
                else:
                    features = world.features(view)
                    tables.KEYPOINTS.put(txn, view, value=features.keypoints)
                    tables.DESCRIPTORS.put(txn, view, value=features.descriptors)
                    Log(progress.heads).append(txn, PHOTO_LANE, Described(view))
            tables.PROGRESS.put(txn, value=progress)
    lock.release()
    return lock.folder


def grow(path: Path, images: int) -> Growth:
    """Map a collection, judge it, and restart the service for one more photo of its large scene."""
    subprocess.run([sys.executable, "-m", "covimap.launch.compiling"], check=True)
    world = Collection(images + 1)
    for start in range(0, images, _STORED_AT_ONCE):
        folder = store_views(path, world, range(start, min(start + _STORED_AT_ONCE, images)))
    (launch := path.with_suffix(".toml")).write_text("second_try.enabled = false")  # it would need the pictures
    spent, memory = {node: {0: 0.0} for node in NODES}, []
    with service(path, str(launch)) as process, Client(path) as client:
        while images not in spent["mapping"]:
            time.sleep(_SAMPLE_S)
            for node in NODES:
                spent[node].setdefault(*progress_of(folder, node))
            memory.append((max(spent["mapping"]), memory_mb(process)))
        with ThreadPoolExecutor(1) as aside:
            refined = aside.submit(client.wait)
            while not wait([refined], _SAMPLE_S).done:
                memory.append((images, memory_mb(process)))
        status = refined.result()
        while any(quality.stale for quality in client.status().quality):
            time.sleep(_SAMPLE_S)
            memory.append((images, memory_mb(process)))
        model, verdict = client.models()[0], client.status().quality[0].verdict
    members = [int(image.name[:6]) for image in model.images]
    truth = world.large.poses[world.view[members]]
    error = position_rmse(np.array([image.centre for image in model.images]), centres(truth))
    span = np.ptp(centres(truth), axis=0).max()
    outcome = (
        f"{status.models} models of {1 + world.small_scenes} scenes, {status.points} points, "
        f"{status.pairs_verified} of {status.pairs_tried} pairs verified; the largest model is {verdict}, with "
        f"{np.count_nonzero(world.scene[members] == 0)} of its scene's {len(world.large.poses) - 1} photos "
        f"and {np.count_nonzero(world.scene[members])} others"
    )
    series = {node: np.array(list(rows.items())) for node, rows in spent.items()}
    refining_s = status.busy_seconds["mapping"] - spent["mapping"][images]
    restart_s = _time_to_register(store_views(path, world, range(images, images + 1)), launch, images)
    return Growth(series, np.array(memory), refining_s, restart_s, f"{outcome}, ATE {error:.3f} m over {span:.0f} m")


def _time_to_register(folder: MapFolder, launch: Path, image: int) -> float:
    started = time.perf_counter()
    with service(folder.path, str(launch)):
        while progress_of(folder, "mapping")[0] <= image:
            time.sleep(0.05)
        seconds = time.perf_counter() - started
    with reading(folder.store("mapping")) as txn:
        if not tables.OBSERVATIONS.has(txn, image):
            raise RuntimeError("the photo after the restart got no pose")
    return seconds
