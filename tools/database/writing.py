"""Turn the mapper's models into COLMAP's, with the ids and the keypoint rows of their database."""

import numpy as np
import pycolmap

from covimap.nodes.sfm.mapping.calibration.groups import current_camera
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.stored.exports.colmap import Numbered, to_pycolmap
from covimap.protocol.snapshot import ModelSnapshot, PosedImage
from covimap.tools.database.reading import Database


def models_of(scene: Reconstruction, database: Database) -> list[pycolmap.Reconstruction]:
    """Return the models, largest first."""
    a, models = scene.arrays, []
    for model in scene.largest_first():
        points, posed, numbering = np.sort(scene.points(scene.images(model))), [], []
        for image in scene.images(model).tolist():
            seen, entry = scene.observed(image), database.images[image]
            camera, rows = current_camera(scene, a.camera[image]), database.matched.rows[image][seen - a.first[image]]
            view = entry.camera.width, entry.camera.height, camera, a.pose[image], bool(a.keyframe[image])
            observations = np.searchsorted(points, a.point[seen]), entry.xy[rows]
            posed.append(PosedImage(image, entry.name, *view, *observations, slot=entry.slot))
            numbering.append(
                Numbered(entry.id, entry.camera.id, entry.xy.astype(float), rows, entry.rig_id, entry.frame_id)
            )
        models.append(to_pycolmap(ModelSnapshot(posed, a.xyz[points], a.colour[a.head[points]]), numbering))
    return models
