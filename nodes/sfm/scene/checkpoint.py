"""Copy a reconstruction, to undo a change or to work on it in another thread."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.scene.arrays import BY_CAMERA, BY_FEATURE, BY_IMAGE, BY_POINT, INPUT, Arrays, Journal
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

# Features and matches count as input.
_NOT_COPIED = "arrays", "pairs", "withheld", "moving", "rectified_for", "changes", "unloaded", "loader"


def duplicate(scene: Reconstruction) -> Reconstruction:
    """Return a copy that shares nothing that either of them changes, so that another thread may work on it."""
    other, a = Reconstruction(), scene.arrays
    vars(other).update({name: copy(value) for name, value in vars(scene).items() if name not in _NOT_COPIED})
    other.arrays = Arrays._make([*map(np.copy, a[:-1]), Journal._make(map(np.copy, a.journal))])
    other.pairs.update({image: others.copy() for image, others in scene.pairs.items()})
    other.unloaded = scene.unloaded.copy()
    other.withheld = {image: others.copy() for image, others in scene.withheld.items()}
    other.moving, other.rectified_for = scene.moving.copy(), scene.rectified_for.copy()
    return other


@dataclass(frozen=True)
class Stamp:
    """The state that a snapshot of a model's `images` relies on. With an `epoch`, it relies on the point ids too."""

    model: int
    images: np.ndarray
    cameras: np.ndarray
    epoch: int | None

    @classmethod
    def of(cls, scene: Reconstruction, images: np.ndarray, *, points: bool) -> "Stamp":
        model = scene.model_of(images[0])
        return cls(model, images, scene.arrays.camera[images], scene.models[model].epoch if points else None)

    def is_stale(self, scene: Reconstruction) -> bool:
        a = scene.arrays
        if (a.model[self.images] != self.model).any() or (a.camera[self.images] != self.cameras).any():
            return True
        return self.epoch not in (None, scene.models[self.model].epoch)


class Checkpoint:
    """A copy of some `models`, to which the map returns on `restore`, or if the block of a `with` raises.

    Until then only these models, new ones, pending images and cameras may change, and no input may come. Pairs may be
    withheld or restored. Arrays are copied by their group in `arrays.py`, so a new one needs no code here.
    """

    def __init__(self, scene: Reconstruction, models: Iterable[int] = ()) -> None:
        a, self._scene = scene.arrays, scene
        self._images = np.concatenate([np.arange(0), *map(scene.images, sorted(set(models)))])
        self._points = scene.points(self._images)
        self._model = a.model.copy()
        rows: dict[str, np.ndarray | slice] = {
            **dict.fromkeys(BY_IMAGE, slice(len(a.model))),
            **dict.fromkeys(BY_CAMERA, slice(len(a.intrinsics))),
            **dict.fromkeys(set(BY_FEATURE) - set(INPUT), scene.features(self._images)),
            **dict.fromkeys(BY_POINT, self._points),
            "spare": slice(a.slots[1]),
            "slots": slice(None),
        }
        self._arrays = {name: (kept, getattr(a, name)[kept].copy()) for name, kept in rows.items()}
        self._fields = {name: copy(value) for name, value in vars(scene).items() if name not in _NOT_COPIED}
        del self._fields["_edges"]  # a pair that is restored takes new ones
        self._withheld, self._cursors = scene.withheld_pairs(), scene.changes.mark()

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is not None:
            self.restore()

    def restore(self) -> None:
        scene, a = self._scene, self._scene.arrays
        images = np.union1d(self._images, np.flatnonzero(a.model != self._model))
        features, points = scene.features(images), scene.points(images)
        a.point[features] = a.sibling[features] = a.head[points] = -1
        a.length[points] = 0
        for name, (rows, values) in self._arrays.items():
            getattr(a, name)[rows] = values
        vars(scene).update({name: copy(value) for name, value in self._fields.items()})
        a.journal.placements[images] = a.journal.observations[images] = True
        a.journal.points[points] = a.journal.points[self._points] = True
        scene.follow_readouts()
        scene.changes.rewind(self._cursors)
        withheld = scene.withheld_pairs()
        for pair in sorted(withheld - self._withheld):
            scene.restore_pair(*pair)
        for pair in sorted(self._withheld - withheld):
            scene.withhold_pair(*pair)
