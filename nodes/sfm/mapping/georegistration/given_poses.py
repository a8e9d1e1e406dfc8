"""The poses and local positions that the user gave, and the priors that they put on an adjustment."""

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.priors.centres import CentresPrior
from covimap.nodes.sfm.geometry.adjustment.problem import Prior
from covimap.nodes.sfm.geometry.world.given_frame import GivenFrame, fit_given_frame
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.poses import GivenPose

_LEAST_DEVIATION = 1e-3  # of the scene's distance, which is about what a pixel is worth


class GivenPoses:
    def __init__(self, scene: Reconstruction) -> None:
        self.by_image: dict[int, GivenPose] = scene.changes.memo()
        self._scene = scene

    def note(self, image: int, pose: GivenPose | None) -> None:
        if pose is None:
            self.by_image.pop(image, None)
        else:
            self.by_image[image] = pose

    def images(self, model: int) -> np.ndarray:
        return ids(image for image in self._scene.images(model).tolist() if image in self.by_image)

    def fit(self, images: np.ndarray) -> GivenFrame | None:
        """Fit these images of one model to their given poses."""
        if not len(images):
            return None
        given = [self.by_image[image] for image in images.tolist()]
        return fit_given_frame(self._scene.arrays.pose[images], given, self._scene.median_depth(images))

    def priors(self, model: int, part: Part) -> list[Prior]:
        """Tie the centres to their given places. Unless a file states its accuracy, that is as good as it fits."""
        if not self.by_image or (frame := self.fit(images := self.images(model))) is None or not frame.sound:
            return []
        chosen = images[frame.inliers & np.isin(images, part.moving)]
        given, scale = [self.by_image[image] for image in chosen.tolist()], float(frame.given_from_map.scale)
        if not given:
            return []
        shown = max(float(np.median(frame.distance)), _LEAST_DEVIATION * scale * self._scene.median_depth(images))
        places = frame.given_from_map.inverse().points(np.array([known.centre for known in given]))
        rows = (order := np.argsort(part.moving))[np.searchsorted(part.moving, chosen, sorter=order)]
        return [CentresPrior(rows, places, np.array([known.deviation or shown for known in given]) / scale)]
