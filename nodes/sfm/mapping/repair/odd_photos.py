"""Take the pose of a stranger's photo that no real lens explains, such as a stitched panorama."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from covimap.nodes.sfm.diagnostics.impossible_lens import why_impossible
from covimap.nodes.sfm.mapping.calibration.sharing import is_one_of_many
from covimap.nodes.sfm.mapping.repair.loops import covisibility
from covimap.nodes.sfm.mapping.repair.repair import Edit, Repair
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change

_SOUND_FOR_EACH = 7  # photos of a model, for each odd one; with fewer, the model may be what is wrong


class OddPhotoExclusion(Repair):
    """Such a photo is misplaced, and its wide view bends the model. It is not registered again."""

    step = "calibration"

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self._changed = self.scene.changes.cursor("odd photos", Change.REGISTERED | Change.REFINED)

    def check_changes(self, *, paused: bool) -> Iterator[Edit]:
        for model, changed in self.scene.by_model(self._changed.take()).items():
            if any(map(self._is_odd, changed)):
                images = self.scene.images(model)
                odd = list(filter(self._is_odd, images.tolist()))
                if len(images) - len(odd) >= _SOUND_FOR_EACH * len(odd):
                    yield Edit(self.step, images, partial(_exclude, odd), odd, splits=True)

    def _is_odd(self, image: int) -> bool:
        scene, known = self.scene, self.scene.calibration(image)
        alone = known.alone and "focal" in known.own
        return bool(
            alone
            and why_impossible(scene.intrinsics(image), known)
            and is_one_of_many(scene, scene.arrays.camera[image])
        )


def _exclude(odd: list[int], space: Workspace) -> list[int]:
    """Unregister the photos, and split off the parts of the model that only they connected. Return their neighbours."""
    scene, model = space.scene, space.scene.model_of(odd[0])
    neighbours = sorted({other for image in odd for other in scene.neighbours(image, model)} - set(odd))
    for image in odd:
        scene.unregister(image)
        scene.set_obstacle(image, "impossible_lens")
    images = scene.images(model)
    _, part = connected_components(covisibility(scene, images) >= space.options.registration.min_inliers / 3)
    for smaller in np.argsort(np.bincount(part), kind="stable")[:-1]:
        scene.split_model(images[part == smaller])
    return neighbours
