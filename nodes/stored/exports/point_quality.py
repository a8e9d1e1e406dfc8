"""How well each point of a model is measured, for the formats that hold points alone."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.protocol.snapshot import ModelSnapshot

_MAX_DEPTH_ERROR = 0.05  # of a point's distance, for half a pixel of noise
_NEIGHBOUR, _MAX_GAP = 4, 0.2  # a point's so-manyth nearest lies within this share of its distance


@dataclass(frozen=True)
class PointCloud:
    """Points (n, 3) with their colours, mean reprojection errors in pixels, and the numbers of their observations."""

    xyz: np.ndarray
    colours: np.ndarray
    error: np.ndarray
    track_length: np.ndarray


def determined_points(model: ModelSnapshot) -> PointCloud:
    """Return the points without those whose depth is a guess, or that two images alone put far from all others.

    Two images cannot check a match along its epipolar line, so a false one has no error, and lies anywhere.
    """
    from scipy.spatial import KDTree

    count = len(model.xyz)
    length, errors, distances, focals = np.zeros((4, count))
    rays = np.zeros((count, 3))
    for image in (image for image in model.images if len(image.points)):
        offsets = model.xyz[image.points] - image.centre
        distance = np.linalg.norm(offsets, axis=1)
        missed = optics.project(image.camera, offsets @ image.cam_from_world[:, :3].T) - image.xy
        missed[:, 0] -= image.width * np.round(missed[:, 0] / image.width)  # the short way round a panorama
        length[image.points] += 1
        errors[image.points] += np.nan_to_num(np.linalg.norm(missed, axis=1))
        distances[image.points] += distance
        focals[image.points] += optics.focal_lengths(image.camera)[0]
        rays[image.points] += offsets / distance[:, None]
    views = np.maximum(length, 1)
    parallax = np.sqrt(views * np.maximum(1 - np.sum((rays / views[:, None]) ** 2, axis=1), 0))
    kept = _MAX_DEPTH_ERROR * parallax * focals / views > 0.5
    if count > _NEIGHBOUR and (unchecked := length <= 2).any():
        gaps = KDTree(model.xyz).query(model.xyz[unchecked], [_NEIGHBOUR + 1])[0][:, 0]
        kept[unchecked] &= gaps < _MAX_GAP * (distances / views)[unchecked]
    return PointCloud(model.xyz[kept], model.colours[kept], (errors / views)[kept], length[kept].astype(np.uint32))
