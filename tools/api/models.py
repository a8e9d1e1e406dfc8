"""Models with their verdicts, as a notebook wants them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from covimap.nodes.stored.judgements import refresh
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import snapshots_of
from covimap.nodes.stored.verdicts import stored_quality
from covimap.protocol.folder import MapFolder
from covimap.protocol.plurals import count
from covimap.protocol.quality import Finding, Verdict
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.status import Status

if TYPE_CHECKING:
    import pycolmap


@dataclass(frozen=True, repr=False)
class Model(ModelSnapshot):
    """Posed `images`, points `xyz` (n, 3) with their `colours`, and the `verdict` with its `findings`."""

    verdict: Verdict = "doubtful"
    findings: list[Finding] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Model of {count(len(self.images), 'image')} and {count(len(self.xyz), 'point')}: {self.verdict}>"

    def to_pycolmap(self) -> "pycolmap.Reconstruction":
        """Return the model as `covimap export` would write it."""
        from covimap.nodes.stored.exports.colmap import to_pycolmap

        return to_pycolmap(self)


@dataclass(frozen=True)
class Result:
    """The `models`, largest first, and the `status` of the map that they are from."""

    models: list[Model]
    status: Status = field(repr=False)


def read_models(folder: MapFolder) -> list[Model]:
    refresh(folder)
    with StoredMap.open(folder) as stored:
        quality = dict(zip(stored.order, stored_quality(stored), strict=True))
        return [
            Model(**vars(model), verdict=quality[model.id].verdict, findings=quality[model.id].findings)
            for model in snapshots_of(stored)
        ]
