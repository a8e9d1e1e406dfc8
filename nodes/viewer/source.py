"""What the viewer reads of a map, when a browser asks. It takes no lock, and no node waits for it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from covimap.nodes.stored.reader import StoredMap, open_stores
from covimap.nodes.stored.snapshots import snapshots_of
from covimap.nodes.stored.status.contributions import Contributions, contributions_of, map_version
from covimap.nodes.stored.verdicts import stored_judgements
from covimap.nodes.viewer.drawing import Layer
from covimap.nodes.viewer.options import ViewerOptions
from covimap.nodes.viewer.scene import ModelScene
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Judgement
from covimap.protocol.snapshot import ModelSnapshot

_REST = 9  # times the processor time of a refresh, so that refreshing takes a tenth of a core at most
_KEPT_S = 60.0  # after the last request


@dataclass(frozen=True)
class ViewerSnapshot:
    """The map at one moment. `models`, `judgements` and the `scenes` drawn so far go by the mapper's ids."""

    models: dict[int, ModelSnapshot]
    loops: list[tuple[int, int]]
    judgements: dict[int, Judgement]
    contributions: Contributions
    scenes: dict[int, ModelScene] = field(default_factory=dict)


class ViewerData:
    """A thread-safe cache of what the viewer shows."""

    def __init__(self, folder: MapFolder, options: ViewerOptions) -> None:
        self._folder, self._options = folder, options
        self._stores = open_stores(folder)
        self._lock = threading.Lock()
        self._latest: ViewerSnapshot | None = None
        self._layers: dict[int, dict[str, Layer]] = {}  # the last that were drawn, by model
        self._due = self._asked = 0.0

    @contextmanager
    def _working(self) -> Iterator[None]:
        started = time.thread_time()
        yield
        self._due = max(self._due, time.monotonic()) + _REST * (time.thread_time() - started)

    def snapshot(self, *, refresh: bool = False) -> ViewerSnapshot:
        """Return the latest snapshot. With `refresh`, read a new one if the map has changed and one is due."""
        with self._lock:
            self._asked = time.monotonic()
            is_due = refresh and self._asked >= self._due
            if self._latest is None or (is_due and self._latest.contributions.version != self._version()):
                self._due = self._asked + self._options.refresh_s
                with self._working():
                    self._latest = self._read()
                self._layers = {model: drawn for model, drawn in self._layers.items() if model in self._latest.models}
            return self._latest

    def snapshot_with(self, image: int) -> ViewerSnapshot:
        """Return the latest snapshot, or a new one at once if this image has got its pose since."""
        snapshot = self.snapshot()
        if not any(each.id == image for model in snapshot.models.values() for each in model.images):
            with StoredMap.open(self._folder) as stored:
                if stored.model_number(image) is None:
                    return snapshot
            self._due = 0.0
        return snapshot if self._due else self.snapshot(refresh=True)

    def _version(self) -> str:
        with StoredMap.open(self._folder) as stored:
            return map_version(stored)

    def _read(self) -> ViewerSnapshot:
        with StoredMap.open(self._folder) as stored:
            contributions = contributions_of(stored)  # first, since it holds the version
            models = {model.id: model for model in snapshots_of(stored)}
            judgements = {judgement.model: judgement for judgement in stored_judgements(stored)}
            return ViewerSnapshot(models, stored.mapper_state.loops, judgements, contributions)

    def scene(self, model: int) -> ModelScene | None:
        snapshot = self.snapshot()
        with self._lock:
            if model in snapshot.models and model not in snapshot.scenes:
                with self._working():
                    earlier, judgement = self._layers.get(model, {}), snapshot.judgements.get(model)
                    scene = ModelScene(
                        snapshot.models[model], snapshot.loops, judgement, self._options.max_points, earlier
                    )
                snapshot.scenes[model], self._layers[model] = scene, scene.layers
            return snapshot.scenes.get(model)

    def forget_if_idle(self) -> None:
        if time.monotonic() > self._asked + _KEPT_S and self._lock.acquire(blocking=False):
            self._latest, self._layers = None, {}
            self._lock.release()
