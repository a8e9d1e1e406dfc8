"""Save what changed in the map, and load it again."""

from collections import Counter
from collections.abc import Mapping
from operator import is_not
from typing import Any

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.geometry.cameras.layout import READOUT, SIZE
from covimap.nodes.sfm.geometry.cameras.models import to_intrinsics
from covimap.nodes.sfm.mapping.calibration.groups import current_camera
from covimap.nodes.sfm.scene.arrays import UNLOADED
from covimap.nodes.sfm.scene.calibration import upgraded
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.reconstruction import ModelState, Reconstruction
from covimap.nodes.stored.reader import read_points
from covimap.protocol import tables
from covimap.protocol.store import Transaction
from covimap.protocol.tables import POINTS_PER_BLOCK, Calibration


class Storage:
    """Saves and loads a scene. `anchored` counts, by image, the poses of frames that are stored relative to it.

    `withheld` holds the withheld pairs of the images that are unloaded.
    """

    def __init__(self, scene: Reconstruction, anchored: Counter[int]) -> None:
        self._scene = scene
        self._anchored = anchored
        self._saved_anchored: Counter[int] = Counter()
        self._calibrations: list[Calibration] = []  # as saved
        self._camera_numbers = np.zeros((0, SIZE + 1))  # as saved: each camera's intrinsics and its number of images
        self._point_models, self._colours = np.zeros(0, np.int32), np.zeros((0, 3), np.uint8)  # as saved
        self.withheld: set[tuple[int, int]] = set()
        self._changes: dict[int, list[str]] = {}  # as saved
        self._points: Counter[int] = Counter()  # by model

    def load_cameras(self, txn: Transaction) -> dict[int, tables.Placement]:
        """Load the cameras and return the placements. Add those images to the scene, then call `load_models`."""
        for _, calibration in tables.CALIBRATIONS.items(txn):
            self._scene.add_camera(upgraded(calibration), to_intrinsics(calibration.camera, calibration.readout_s))
        return tables.PLACEMENTS.by_id(txn)

    def load_models(self, txn: Transaction, placements: dict[int, tables.Placement]) -> None:
        """Load the poses and the points, and leave the tracks to `load_observations`."""
        scene, state = self._scene, tables.MAPPER.get(txn) or tables.MapperState()
        scene.next_model, scene.settled, scene.loops = state.next_model, state.settled, state.loops
        scene.models = {model: ModelState(**_stored_state(known)) for model, known in state.models.items()}
        xyz, self._colours = read_points(txn)
        scene.load_points(xyz)
        scene.moving = {image: rows.copy() for image, rows in tables.MOVING.by_id(txn).items()}
        for image, known in placements.items():
            scene.flag_flipped(image, known.fits_flipped)
            if known.model < 0:
                scene.set_obstacle(image, known.obstacle)
                continue
            pose = np.reshape(known.cam_from_world, (3, 4))
            scene.load_image(image, known.model, pose, keyframe=known.keyframe, level=known.level, scale=known.unit)
            if known.velocity:
                scene.set_velocity(image, np.multiply(known.velocity, np.repeat([1, known.unit], 3)))
            if known.frames:
                self._anchored[image] = known.frames
        scene.index_members()
        scene.recycle_points()
        self._load_changes(txn, state)
        scene.take_journal()
        self._saved_anchored = self._anchored.copy()
        self._point_models = np.full(len(xyz), -1, np.int32)
        self._points.update({model: known.points for model, known in state.models.items()})
        self.withheld = {(first, second) for first, second in state.withheld}

    def load_observations(self, observations: Mapping[int, tables.Observations]) -> None:
        """Load the tracks of whole models, whose images have their features."""
        for image, seen in observations.items():
            self._scene.load_observations(image, seen.features, seen.points)
            self._point_models[seen.points] = self._scene.model_of(image)

    def _load_changes(self, txn: Transaction, state: tables.MapperState) -> None:
        """Load the cursors. A map of an earlier release says only from which image on its work is unfinished."""
        scene, changes = self._scene, self._scene.changes
        self._changes = tables.CHANGES.by_id(txn)
        for image, consumers in self._changes.items():
            for name in consumers:
                changes.cursor(name).add([image])
        if not state.has_changes:
            posed = scene.pairs.keys() - scene.pending.keys()
            changes.record(Change.RESTRUCTURED, [image for image in posed if image >= state.settled])
            changes.record(Change.MATCHED, [image for image in scene.pairs if image >= state.settled])
            changes.record(Change.REMATCHED, state.relinked)
            changes.cursor("review").add(image for image in posed if image >= state.reviewed)

    def save(self, txn: Transaction) -> None:
        scene, a, changed = self._scene, self._scene.arrays, self._scene.take_journal()
        reanchored = {image for image, _ in self._anchored.items() ^ self._saved_anchored.items()}
        self._saved_anchored = self._anchored.copy()
        self._save_cameras(txn)
        for image in reanchored.union(changed.placements.tolist()):
            self._save_placement(txn, image)
        for image in changed.observations.tolist():
            self._save_observations(txn, image)
        self._save_points(txn, changed.points)
        self._save_changes(txn)

        images, keyframes = _counts(a.model), _counts(a.model[a.keyframe])
        images += _counts(a.model[list(self._anchored)], np.array(list(self._anchored.values())))
        models = {
            model: tables.ModelSummary(images[model], keyframes[model], self._points[model], **_stored_state(state))
            for model, state in scene.models.items()
        }
        withheld = sorted(scene.withheld_pairs() | self.withheld)
        state = tables.MapperState(
            models, scene.next_model, scene.settled, scene.loops, scene.settled, withheld, has_changes=True
        )
        tables.MAPPER.put(txn, value=state)

    def _save_changes(self, txn: Transaction) -> None:
        for image, consumers in self._scene.changes.take_unsaved().items():
            if consumers and consumers != self._changes.get(image):
                self._changes[image] = consumers
                tables.CHANGES.put(txn, image, value=consumers)
            elif not consumers and image in self._changes:
                del self._changes[image]
                tables.CHANGES.delete(txn, image)

    def _save_cameras(self, txn: Transaction) -> None:
        a, calibrations = self._scene.arrays, self._scene.calibrations
        images = np.bincount(a.camera[a.model >= 0], minlength=len(calibrations))
        numbers, saved = np.column_stack([a.intrinsics[: len(calibrations)], images]), len(self._calibrations)
        changed = np.ones(len(calibrations), bool)
        changed[:saved] = list(map(is_not, calibrations, self._calibrations))
        changed[:saved] |= (numbers[:saved] != self._camera_numbers).any(axis=1)
        self._calibrations, self._camera_numbers = list(calibrations), numbers
        for camera in np.flatnonzero(changed).tolist():
            row = replace(calibrations[camera], camera=current_camera(self._scene, camera), images=int(images[camera]))
            row.readout_s = float(a.intrinsics[camera, READOUT])
            tables.CALIBRATIONS.put(txn, camera, value=row)

    def _save_placement(self, txn: Transaction, image: int) -> None:
        scene, a = self._scene, self._scene.arrays
        if image not in scene.pairs:
            tables.PLACEMENTS.delete(txn, image)
            tables.MOVING.delete(txn, image)
            return
        if image in scene.moving:
            tables.MOVING.put(txn, image, value=scene.moving[image])
        placement = tables.Placement(
            camera=int(a.camera[image]),
            model=scene.model_of(image),
            cam_from_world=[] if image in scene.pending else a.pose[image].ravel().tolist(),
            keyframe=bool(a.keyframe[image]),
            level=int(a.level[image]),
            obstacle=scene.pending.get(image, ""),
            unit=float(a.scale[image]),
            frames=self._anchored[image],
            fits_flipped=image in scene.fit_flipped,
            velocity=a.velocity[image].tolist() if scene.intrinsics(image)[READOUT] else [],
        )
        tables.PLACEMENTS.put(txn, image, value=placement)

    def _save_observations(self, txn: Transaction, image: int) -> None:
        a = self._scene.arrays
        if a.model[image] < 0:
            tables.OBSERVATIONS.delete(txn, image)
            return
        features = self._scene.observed(image)
        row = tables.Observations((features - a.first[image]).astype(np.uint16), a.point[features], a.xy[features])
        tables.OBSERVATIONS.put(txn, image, value=row)

    def _save_points(self, txn: Transaction, changed: np.ndarray) -> None:
        a = self._scene.arrays
        self._point_models, self._colours = grown(self._point_models, len(a.xyz), -1), grown(self._colours, len(a.xyz))
        blocks = np.unique(changed // POINTS_PER_BLOCK)
        points = (blocks[:, None] * POINTS_PER_BLOCK + np.arange(POINTS_PER_BLOCK)).ravel()
        points = points[points < len(a.xyz)]
        loaded = points[a.length[points] != UNLOADED]
        models = self._scene.point_models(loaded).astype(np.int32)
        self._points.subtract(_counts(self._point_models[loaded]))
        self._points.update(_counts(models))
        self._point_models[loaded], self._colours[loaded] = models, 0
        self._colours[loaded[models >= 0]] = a.colour[a.head[loaded[models >= 0]]]
        xyz, colours = np.where(a.length[points, None] != 0, a.xyz[points], 0), self._colours[points]
        for n, block in enumerate(blocks.tolist()):
            rows = slice(n * POINTS_PER_BLOCK, (n + 1) * POINTS_PER_BLOCK)
            if block * POINTS_PER_BLOCK < a.slots[0]:
                tables.POINTS.put(txn, block, value=tables.PointBlock(xyz[rows], colours[rows]))
            else:
                tables.POINTS.delete(txn, block)


def _stored_state(model: ModelState | tables.ModelSummary) -> dict[str, Any]:
    names = "adjusted_at", "refined", "touches", "world", "likeness", "solver_fallback"
    return {name: getattr(model, name) for name in names}


def _counts(models: np.ndarray, weights: np.ndarray | None = None) -> Counter[int]:
    counts = np.bincount(models + 1, weights)[1:]
    return Counter({model: int(counts[model]) for model in np.flatnonzero(counts).tolist()})
