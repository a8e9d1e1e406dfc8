"""Try something on a scene and take it back, or try it on a duplicate."""

from collections.abc import Iterable
from copy import copy

import numpy as np

from covimap.nodes.sfm.scene.arrays import BY_CAMERA, BY_FEATURE, BY_IMAGE, BY_POINT, INPUT, Arrays, Journal
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_NOT_COPIED = "arrays", "pairs", "withheld", "undo_log"  # matches count as input, and the log belongs to a step


def duplicate(scene: Reconstruction) -> Reconstruction:
    """It shares nothing that either of them changes, so another thread may work on it."""
    twin, a = Reconstruction(), scene.arrays
    vars(twin).update({name: copy(value) for name, value in vars(scene).items() if name not in _NOT_COPIED})
    twin.arrays = Arrays._make([*map(np.copy, a[:-1]), Journal._make(map(np.copy, a.journal))])
    twin.pairs = {image: others.copy() for image, others in scene.pairs.items()}
    twin.withheld = {image: others.copy() for image, others in scene.withheld.items()}
    return twin


def protect(scene: Reconstruction, models: Iterable[int] = ()) -> "Checkpoint":
    """Take a checkpoint before these models change, to which the scene returns if the running step fails."""
    checkpoint = Checkpoint(scene, models)
    if scene.undo_log is not None:
        scene.undo_log.append(checkpoint.restore)
    return checkpoint


class Checkpoint:
    """Until `restore`, only these `models`, new ones, pending images and cameras may change, and no input may come.

    Pairs may be withheld or restored. Of features and points it copies only those models' own. Fields are found by
    their kind, so a new one is covered.
    """

    def __init__(self, scene: Reconstruction, models: Iterable[int] = ()) -> None:
        a, self._scene = scene.arrays, scene
        self._images = np.flatnonzero(np.isin(a.model, list(models)))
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
        self._withheld = scene.withheld_pairs()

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
        withheld = scene.withheld_pairs()
        for pair in sorted(withheld - self._withheld):
            scene.restore_pair(*pair)
        for pair in sorted(self._withheld - withheld):
            scene.withhold_pair(*pair)
