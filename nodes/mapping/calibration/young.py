"""Calibrate on models that are still small, before a wrong focal length has bent them for good."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from covimap.nodes.geometry.cameras.layout import FOCAL
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.map.triangulation import triangulate
from covimap.nodes.mapping.options import MappingOptions

_ROUNDS = 8  # a bound on the work
_RESTING_FOCAL = 0.02  # in log scale; under EXIF's own spread
_REFUTED_FOCAL = 0.2  # in log scale; the spread of an estimate from geometry
_MAX_REBUILDS = 3  # for one image, so that two models that disagree on a camera cannot take turns for ever


class YoungModels:
    """`adjust` adjusts a whole model at once."""

    def __init__(self, scene: Scene, options: MappingOptions, adjust: Callable[[int], None]) -> None:
        self._scene, self._options, self._adjust = scene, options, adjust
        self._rebuilds: Counter[int] = Counter()

    def calibrate(self, image: int) -> list[int]:
        """Adjust the image's model until its focal lengths rest. Returns the images of the models that this refuted."""
        scene, focal = self._scene, self._scene.lens(image)[FOCAL]
        self._adjust_until_rest(scene.model_of(image))
        refuted = abs(np.log(scene.lens(image)[FOCAL] / focal)) > _REFUTED_FOCAL
        return self._dissolve_around(image) if refuted and scene.calibration(image).source == "exif" else []

    def forget(self, image: int) -> None:
        self._rebuilds.pop(image, None)

    def _adjust_until_rest(self, model: int) -> None:
        """From a bad prior the focal lengths creep. Other small models with these cameras follow."""
        scene = self._scene
        for _ in range(_ROUNDS):
            cameras = scene.arrays.camera[scene.images(model)]
            before = scene.arrays.lens[cameras, FOCAL]
            self._adjust(model)
            if np.abs(np.log(scene.arrays.lens[cameras, FOCAL] / before)).mean() < _RESTING_FOCAL:
                return
            triangulate(scene, scene.images(model), self._options.triangulation)
            for other in self._small_models(cameras):
                if other != model:
                    self._adjust(other)
                    triangulate(scene, scene.images(other), self._options.triangulation)

    def _dissolve_around(self, image: int) -> list[int]:
        """The camera's small, unsettled models: a wrong EXIF focal length bends flat ground past adjusting."""
        scene, camera, lens = self._scene, self._scene.arrays.camera[image], self._scene.lens(image)
        scene.set_camera(camera, replace(scene.calibration(image), prior_focal_px=float(lens[FOCAL])), lens)
        dissolved = []
        for model in self._small_models(scene.arrays.camera[[image]]):
            images = scene.images(model).tolist()
            if images[0] < scene.settled or scene.arrays.tracked[images].any():
                continue
            self._rebuilds.update(images)
            if max(self._rebuilds[other] for other in images) <= _MAX_REBUILDS:
                scene.dissolve(model)
                dissolved += images
        return dissolved

    def _small_models(self, cameras: np.ndarray) -> list[int]:
        """Those with any of these cameras that are small enough to be adjusted at once."""
        a, limit = self._scene.arrays, self._options.adjustment.background_from_images
        models = np.unique(a.model[np.isin(a.camera, cameras) & (a.model >= 0)])
        return [model for model in models.tolist() if len(self._scene.images(model)) < limit]
