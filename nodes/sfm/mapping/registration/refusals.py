"""Keep photos out of the poses that the user has called wrong."""

from collections.abc import Iterable, Sequence

import numpy as np

from covimap.nodes.sfm.geometry.transforms import angle_deg, compose, invert
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.people import RefusedPose

_SAME_DEG, _SAME_SHARE = 10.0, 0.15  # of the scene's distance


class Refusals:
    def __init__(self, scene: Reconstruction, min_points: int) -> None:
        self.by_image: dict[int, Sequence[RefusedPose]] = scene.changes.memo()
        self._scene, self._min_points = scene, min_points

    def enforce(self, images: Iterable[int]) -> None:
        """Take each refused pose away, and withhold the pairs that gave it. Later pairs may give the photo another."""
        scene = self._scene
        for image in [image for image in images if image in self.by_image]:
            if image not in scene.pending and any(self._holds(image, refused) for refused in self.by_image[image]):
                neighbours = scene.neighbours(image, scene.model_of(image))
                scene.unregister(image)
                for other in neighbours:
                    scene.withhold_pair(image, other)
                scene.drop_unsupported(neighbours, self._min_points)

    def _holds(self, image: int, refused: RefusedPose) -> bool:
        scene, a = self._scene, self._scene.arrays
        if refused.anchor not in scene.pairs or scene.model_of(refused.anchor) != scene.model_of(image):
            return False
        relative = np.reshape(refused.cam_from_anchor, (3, 4)) * [1, 1, 1, a.scale[refused.anchor]]
        gap = compose(a.pose[image], invert(compose(relative, a.pose[refused.anchor])))
        return angle_deg(gap[:, :3]) < _SAME_DEG and bool(np.linalg.norm(gap[:, 3]) < _SAME_SHARE * scene.depth(image))
