"""The mapper alone, in this process, on a database's matches."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from covimap.nodes.sfm.features.extraction import noise_of
from covimap.nodes.sfm.mapping.calibration.groups import Group, add_camera, current_camera
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.pipeline import Matches, Pipeline
from covimap.nodes.sfm.scene.calibration import SIMPLEST
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import PANORAMA
from covimap.protocol.messages import Keypoints
from covimap.protocol.snapshot import ModelSnapshot, PosedImage
from covimap.protocol.tables import Photo
from covimap.tools.database.reading import Database, DatabaseCamera

_EXTRACTED_SIDE_PX = 3200  # COLMAP reduces a larger image to this


def map_database(
    database: Database,
    colours: Iterable[np.ndarray],
    options: MappingOptions,
    *,
    fixed_cameras: bool,
    on_image: Callable[[Mapper], None],
) -> Mapper:
    """`colours` holds RGB (n, 3) for each image's keypoints."""
    pipeline = Pipeline(options)
    cameras = _add_cameras(pipeline.mapper.scene, database, fixed_cameras)
    features, pairs = _matched_features(database)
    for number, (image, kept, rgb) in enumerate(zip(database.images, features, colours, strict=True)):
        known = image.camera
        reduction = max(known.width, known.height, _EXTRACTED_SIDE_PX) / _EXTRACTED_SIDE_PX
        noise = reduction * noise_of(image.scales[kept] / reduction)
        keypoints = Keypoints(image.xy[kept], noise, rgb[kept])
        pipeline.add(number, Photo(image.name, "", known.width, known.height), keypoints, camera=cameras.get(known))
        pipeline.step(number, pairs[number])
        on_image(pipeline.mapper)
    pipeline.finish()
    return pipeline.mapper


def _add_cameras(scene: Reconstruction, database: Database, fixed: bool) -> dict[DatabaseCamera, int]:
    """COLMAP gives each image without EXIF a camera of its own. Those are left for the mapper to group."""
    added = {}
    for known, images in Counter(image.camera for image in database.images).items():
        held = fixed or known.camera.model == PANORAMA  # which has nothing to calibrate
        if held or known.focal_known or images > 1:
            group = Group(f"camera {known.id}", known.width, known.height)
            named = known.camera.model != SIMPLEST
            added[known] = add_camera(
                scene, group, known.camera, fixed=held, focal_known=known.focal_known, named=named
            )
    return added


def _matched_features(database: Database) -> tuple[list[np.ndarray], Mapping[int, Matches]]:
    """Each image's keypoints that have a match, and its pairs with earlier images in rows of those.

    A keypoint with two orientations is listed twice. The first stands for both.
    """
    used = [np.zeros(len(image.xy), bool) for image in database.images]
    for pair, matches in database.pairs.items():
        for side, image in enumerate(pair):
            used[image][matches[:, side]] = True
    features, renumbered = [], []
    for entry, matched in zip(database.images, used, strict=True):
        rows = np.flatnonzero(matched)
        _, first, place = np.unique(entry.xy[rows].view(np.int64).ravel(), return_index=True, return_inverse=True)
        features.append(rows[first])
        renumbered.append(np.zeros(len(matched), np.int64))
        renumbered[-1][rows] = place
    pairs = defaultdict[int, dict[tuple[int, int], np.ndarray]](dict)
    for (later, earlier), matches in sorted(database.pairs.items()):
        rows = np.column_stack([renumbered[later][matches[:, 0]], renumbered[earlier][matches[:, 1]]])
        for side in range(2):
            rows = rows[np.unique(rows[:, side], return_index=True)[1]]
        pairs[later][later, earlier] = rows
    return features, pairs


def models_of(scene: Reconstruction, database: Database) -> list[ModelSnapshot]:
    """Largest first."""
    a, models = scene.arrays, []
    for model in scene.models:
        points, posed = np.sort(scene.points(scene.images(model))), []
        for image in scene.images(model).tolist():
            seen, known = scene.observed(image), scene.calibrations[a.camera[image]]
            camera = current_camera(scene, a.camera[image])
            view = known.width, known.height, camera, a.pose[image], bool(a.keyframe[image])
            rows = np.searchsorted(points, a.point[seen])
            posed.append(PosedImage(image, database.images[image].name, *view, rows, a.xy[seen].astype(float)))
        models.append(ModelSnapshot(posed, a.xyz[points], a.colour[a.head[points]]))
    return sorted(models, key=lambda model: -len(model.images))
