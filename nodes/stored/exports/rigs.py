"""The rigs and frames of an exported model."""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.geometry.rigs import RigFit, fit_rigs
from covimap.nodes.sfm.geometry.transforms import compose, invert
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

_DEPTH_SAMPLES = 9


def rigs_of(model: ModelSnapshot) -> RigFit | None:
    """Return the fit to the model's images, or None if none is of a rig. Given poses of cameras are not applied."""
    if not any(image.slot for image in model.images):
        return None
    seeing = [image for image in model.images if len(image.points)]
    sample = seeing[:: -(-len(seeing) // _DEPTH_SAMPLES) or 1]
    depths = [np.median(np.linalg.norm(model.xyz[image.points] - image.centre, axis=1)) for image in sample]
    poses, slots = np.array([i.cam_from_world for i in model.images]), [image.slot for image in model.images]
    return fit_rigs(poses, slots, float(np.median(depths or [1.0])), use_given=False)


def rig_poses(model: ModelSnapshot, fit: RigFit) -> dict[int, np.ndarray]:
    """Return `rig_from_world` by frame. It comes from the image with most points; a tracked frame has none."""
    rows = sorted(np.flatnonzero(fit.sensor >= 0).tolist(), key=lambda row: (len(model.images[row].points), -row))
    rig_from_cam = invert(fit.cam_from_rig)
    return {
        int(fit.frame[row]): compose(rig_from_cam[fit.sensor[row]], model.images[row].cam_from_world) for row in rows
    }


def rig_paths(model: ModelSnapshot) -> tuple[list[list[PosedImage]], list[PosedImage]]:
    """Return a path for each rig, with the pose of its first camera at each moment, and the images of no rig."""
    if (fit := rigs_of(model)) is None:
        return [], model.images
    paths: dict[str, dict[str, PosedImage]] = {}
    for row, pose in sorted(rig_poses(model, fit).items(), key=lambda item: (fit.sensor[item[0]], item[0])):
        if slot := (image := model.images[row]).slot:
            paths.setdefault(slot.sensor.rig, {}).setdefault(slot.moment, replace(image, cam_from_world=pose))
    others = [image for image, sensor in zip(model.images, fit.sensor, strict=True) if sensor < 0]
    return [sorted(path.values(), key=lambda i: (i.time or 0, i.id or 0)) for path in paths.values()], others
