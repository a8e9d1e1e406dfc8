"""Export a run's map while its verdict is being computed, on a core that would be idle."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder


class EarlyExport:
    def __init__(self, out: Path, options: ExportOptions) -> None:
        self._out, self._options = out, options
        self._remarks: list[str] = []
        self._commit: int | None = None  # of the mapper, which the export is of

    def attempt(self, folder: MapFolder) -> None:
        """Export now. An error is left for `finish` to raise, after the run's summary."""
        with suppress(CovimapError):
            self._export(folder)

    def finish(self, folder: MapFolder, say: Callable[[str], None]) -> None:
        """Export unless the map is as it was exported, and say what the next tool's user must know."""
        self._export(folder)
        for remark in self._remarks:
            say(remark)

    def _export(self, folder: MapFolder) -> None:
        with StoredMap.open(folder) as stored:
            commit, has_models = stored.mapping.id(), bool(stored.models)
        if has_models and commit != self._commit:
            self._remarks, self._commit = [], None
            export(folder, self._out, self._options, self._remarks.append)
            self._commit = commit
