"""What the viewer reads of a map. It takes no lock, and no node waits for it."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.common.decoding.originals import reduced_original
from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.snapshot import Reconstruction, read_models
from covimap.protocol.status import Status, read_status
from covimap.protocol.store import open_reader

_PHOTO_SIDE_PX = 640


@dataclass(frozen=True)
class Snapshot:
    models: list[Reconstruction]
    loops: list[tuple[int, int]]
    status: Status


class Source:
    def __init__(self, folder: MapFolder) -> None:
        self._folder = folder
        self._stores = {node: open_reader(folder.store(node)) for node in tables.PIPELINE}
        self._latest: tuple[tuple[int, int], Snapshot] | None = None

    def snapshot(self) -> Snapshot:
        """The same object for as long as the map does not change."""
        with self._stores["mapping"].read() as mapping, self._stores["ingest"].read() as ingest:
            version, state = (mapping.id(), ingest.id()), tables.MAPPER.get(mapping) or tables.MapperState()
        if self._latest is None or self._latest[0] != version:
            self._latest = (
                version,
                Snapshot(read_models(self._folder), state.loops, read_status(self._folder, cameras=False)),
            )
        return self._latest[1]

    def forget(self) -> None:
        self._latest = None

    def photo(self, image: int) -> np.ndarray | None:
        """Reduced upright RGB (h, w, 3), or None if the image has been removed."""
        return reduced_original(self._folder, image, _PHOTO_SIDE_PX)
