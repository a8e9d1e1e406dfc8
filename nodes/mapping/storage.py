"""Save what changed in the map, and load it again."""

from collections import Counter

import numpy as np
from msgspec.structs import replace

from covimap.nodes.common.columns import grown
from covimap.nodes.mapping.map import kernels
from covimap.nodes.mapping.map.lens import to_camera, to_lens
from covimap.nodes.mapping.map.scene import Model, Scene, ids
from covimap.protocol import tables
from covimap.protocol.snapshot import read_points
from covimap.protocol.store import Transaction
from covimap.protocol.tables import POINTS_PER_BLOCK, Calibration, Obstacle


class Storage:
    """Remembers what it last wrote of images and cameras. Changed points and observations are flagged in the map."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._placements = np.zeros((0, 18))
        self._obstacles: dict[int, Obstacle] = {}
        self._cameras: dict[int, tuple[Calibration, bytes]] = {}
        self._point_models = np.zeros(0, np.int32)
        self._points: Counter[int] = Counter()  # by model

    def load_cameras(self, txn: Transaction) -> dict[int, tables.Placement]:
        """The first step of loading. Add the returned images to the scene, then call `load_models`."""
        for _, calibration in tables.CALIBRATIONS.items(txn):
            self._scene.add_camera(calibration, to_lens(calibration.camera))
        return tables.PLACEMENTS.by_id(txn)

    def load_models(self, txn: Transaction, placements: dict[int, tables.Placement]) -> None:
        scene, state = self._scene, tables.MAPPER.get(txn) or tables.MapperState()
        scene.next_model, scene.settled, scene.loops = state.next_model, state.settled, state.loops
        xyz, _ = read_points(txn)
        scene.reserve_points(len(xyz))
        a = scene.a
        a.xyz[: len(xyz)], a.sizes[0] = xyz, len(xyz)
        scene.models = {model: Model(known.adjusted_at, known.refined) for model, known in state.models.items()}
        for image, placement in placements.items():
            if placement.model < 0:
                scene.obstacles[image] = placement.obstacle
                continue
            del scene.obstacles[image]
            a.pose[image], a.model[image] = np.reshape(placement.cam_from_world, (3, 4)), placement.model
            a.keyframe[image], a.level[image] = placement.keyframe, placement.level
            a.unit[image], a.frames[image] = placement.unit, placement.frames
            if seen := tables.OBSERVATIONS.get(txn, image):
                kernels.restore_observations(a, int(a.first[image]) + ids(seen.features), ids(seen.points))
        scene.recycle_points()
        a.seen_changed[:] = False
        self._placements, self._obstacles = self._placement_rows(), dict(scene.obstacles)
        self._point_models = scene.point_models(np.arange(len(xyz))).astype(np.int32)
        self._points.update(_counts(self._point_models))

    def save(self, txn: Transaction) -> None:
        self._save_cameras(txn)
        self._save_placements(txn)
        self._save_observations(txn)
        self._save_points(txn)
        scene, a = self._scene, self._scene.a
        images, keyframes = _counts(a.model, 1 + a.frames), _counts(a.model[a.keyframe])
        models = {
            model: tables.Model(images[model], keyframes[model], self._points[model], state.adjusted_at, state.refined)
            for model, state in scene.models.items()
        }
        tables.MAPPER.put(txn, value=tables.MapperState(models, scene.next_model, scene.settled, scene.loops))

    def _save_cameras(self, txn: Transaction) -> None:
        for camera, calibration in enumerate(self._scene.calibrations):
            lens = self._scene.a.lens[camera]
            if self._cameras.get(camera) != (calibration, lens.tobytes()):
                self._cameras[camera] = calibration, lens.tobytes()
                current = (
                    calibration.camera if calibration.source == "given" else to_camera(lens, calibration.camera.model)
                )
                tables.CALIBRATIONS.put(txn, camera, value=replace(calibration, camera=current))

    def _placement_rows(self) -> np.ndarray:
        a = self._scene.a
        return np.column_stack(
            [a.camera + 1, a.model + 1, a.keyframe, a.level, a.unit, a.frames, a.pose.reshape(-1, 12)]
        )

    def _save_placements(self, txn: Transaction) -> None:
        scene, a, rows = self._scene, self._scene.a, self._placement_rows()
        changed = set(np.flatnonzero((rows != grown(self._placements, len(rows))[: len(rows)]).any(axis=1)).tolist())
        changed |= {image for image, _ in scene.obstacles.items() ^ self._obstacles.items()}
        self._placements, self._obstacles = rows, dict(scene.obstacles)
        for image in changed:
            if image not in scene.pairs:
                tables.PLACEMENTS.delete(txn, image)
                continue
            pose = a.pose[image].ravel().tolist() if a.model[image] >= 0 else []
            state = int(a.camera[image]), int(a.model[image]), pose, bool(a.keyframe[image]), int(a.level[image])
            tables.PLACEMENTS.put(
                txn,
                image,
                value=tables.Placement(
                    *state, scene.obstacles.get(image, ""), float(a.unit[image]), int(a.frames[image])
                ),
            )
            a.seen_changed[image] |= tables.OBSERVATIONS.has(txn, image) != (a.model[image] >= 0)

    def _save_observations(self, txn: Transaction) -> None:
        a = self._scene.a
        for image in np.flatnonzero(a.seen_changed).tolist():
            if a.model[image] < 0:
                tables.OBSERVATIONS.delete(txn, image)
                continue
            features = self._scene.observed(image)
            row = tables.Observations((features - a.first[image]).astype(np.uint16), a.point[features], a.xy[features])
            tables.OBSERVATIONS.put(txn, image, value=row)
        a.seen_changed[:] = False

    def _save_points(self, txn: Transaction) -> None:
        a, count = self._scene.a, int(self._scene.a.sizes[0])
        self._point_models = grown(self._point_models, len(a.xyz), -1)
        blocks = np.unique(np.flatnonzero(a.point_changed) // POINTS_PER_BLOCK)
        points = (blocks[:, None] * POINTS_PER_BLOCK + np.arange(POINTS_PER_BLOCK)).ravel()
        points = points[points < len(a.xyz)]
        models = self._scene.point_models(points).astype(np.int32)
        self._points.subtract(_counts(self._point_models[points]))
        self._points.update(_counts(models))
        self._point_models[points] = models
        used = models[:, None] >= 0
        xyz, colours = np.where(used, a.xyz[points], 0), np.zeros((len(points), 3), np.uint8)
        colours[models >= 0] = a.colour[a.head[points[models >= 0]]]
        for n, block in enumerate(blocks.tolist()):
            rows = slice(n * POINTS_PER_BLOCK, (n + 1) * POINTS_PER_BLOCK)
            if block * POINTS_PER_BLOCK < count:
                tables.POINTS.put(txn, block, value=tables.PointBlock(xyz[rows], colours[rows]))
            else:
                tables.POINTS.delete(txn, block)
        a.point_changed[:] = False


def _counts(models: np.ndarray, weights: np.ndarray | None = None) -> Counter[int]:
    counts = np.bincount(models + 1, weights)[1:]
    return Counter({model: int(counts[model]) for model in np.flatnonzero(counts).tolist()})
