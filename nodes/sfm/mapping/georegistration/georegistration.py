"""Keep each model's transform to the world, and give adjustments what positions and control points know."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.priors.positions import PositionsPrior
from covimap.nodes.sfm.geometry.adjustment.problem import Prior
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.georegistration.fitting import NO_CONTROL, ControlTies, Fit, Tag, fit_model
from covimap.nodes.sfm.mapping.georegistration.separation import lie_apart
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.options import PositionOptions
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import turn_rotation
from covimap.protocol.tables import Photo

_UPRIGHT_FROM_SENSOR = np.array([turn_rotation(-turns) for turns in range(4)])
_UNTAGGED = Tag(None, "", 0.0, False, 0)


class ControlSource(Protocol):
    """Surveyed points that are marked in images."""

    def ties(self, model: int) -> ControlTies: ...

    def scale(self, model: int) -> tuple[float, float] | None:
        """By known distances: metres for a unit of the model, and their deviation as a share."""

    def priors(self, model: int, part: Part, fit: Fit | None) -> list[Prior]: ...

    def images(self, model: int) -> Iterable[int]:
        """Those that an adjustment of the whole model must move."""

    def for_duplicate(self, scene: Reconstruction) -> "ControlSource":
        """Return the same control for a duplicate of the map, on which another thread may work."""


class Georegistration:
    """A transform is a function of its model's poses and tags, so nothing else of it is stored."""

    def __init__(self, scene: Reconstruction, options: PositionOptions) -> None:
        self.control: ControlSource | None = None
        self._scene = scene
        self._options = options
        self._tags: dict[int, Tag] = scene.changes.memo()
        self._located = False  # whether any image has had a position
        self._fits: dict[int, tuple[object, Fit | None]] = {}  # by model: the last fit, and what it was made from

    def learn_from(self, original: "Georegistration") -> None:
        """Take the positions and the ground control of the map that this one's is a duplicate of."""
        self._tags, self._located = original._tags.copy(), original._located
        self.control = original.control and original.control.for_duplicate(self._scene)

    def tag(self, image: int, photo: Photo, frame_time_s: float | None = None) -> None:
        self._tags[image] = Tag.of(image, photo, frame_time_s)
        self._located |= photo.gps is not None

    def reposition(self, images: Iterable[int]) -> None:
        """Have the models of these images refined, since what is known of their places has changed."""
        scene = self._scene
        self._fits.clear()
        for model, posed in scene.by_model(scene.pairs.keys() & images).items():
            scene.changes.record(Change.DISTURBED, posed)
            scene.disturb(model)

    def place(self, model: int) -> Fit | None:
        """Fit the model as it is now, and keep the transform with it."""
        control = self.control.ties(model) if self.control else NO_CONTROL
        fit = self._fit(model, control) if self._located or len(control[0]) else None
        self._scene.update_model(model, world=fit.world if fit else None)
        return fit

    def _fit(self, model: int, control: ControlTies) -> Fit | None:
        a, images = self._scene.arrays, self._scene.images(model)
        poses, keyframe = a.pose[images], a.keyframe[images]
        scale = self.control.scale(model) if self.control else None
        given = scale, [array.tobytes() for array in (images, poses, keyframe, *control)]
        if model not in self._fits or self._fits[model][0] != given:
            tags = [self._tags.get(image, _UNTAGGED) for image in images.tolist()]
            upright = _UPRIGHT_FROM_SENSOR[[tag.turns % 4 for tag in tags]] @ poses
            self._fits[model] = given, fit_model(images, upright, keyframe, tags, control, self._options, scale)
        return self._fits[model][1]

    def place_all(self) -> None:
        self._fits = {model: known for model, known in self._fits.items() if model in self._scene.models}
        for model in list(self._scene.models):
            self.place(model)

    def misfit(self, model: int) -> float:
        """From the positions that shape the model: the root mean square, in their stated deviations. 0 without any."""
        fit = self.place(model) if self._options.priors and self._located and model in self._scene.models else None
        if fit is None or not (fixes := fit.placement.fixes).used.any():
            return 0.0
        errors = fit.world.enu(centres(self._scene.arrays.pose[fit.images])) - fixes.enu
        return float(np.sqrt(np.mean((errors / fixes.stated)[fixes.used] ** 2)))

    def marked(self, model: int) -> np.ndarray:
        return ids(self.control.images(model) if self.control else ())

    def priors(self, model: int, part: Part) -> list[Prior]:
        """They hold the transform fixed. Where the gauge is free, that is the same as solving for it."""
        fit = self.place(model) if self._options.priors or self.control else None
        priors = self.control.priors(model, part, fit) if self.control else []
        if fit is None or not self._options.priors:
            return priors
        row_of = np.full(len(self._scene.arrays.model), -1)
        row_of[part.images] = np.arange(len(part.images))
        within = (row_of[fit.images] >= 0) & fit.placement.fixes.used[:, 0]
        if not within.any():
            return priors
        moving = part.problem.gauge.moving
        observations = np.count_nonzero(part.problem.observations.image < moving) / max(moving, 1)
        fixes, transform = fit.placement.fixes[within], fit.placement.enu_from_map
        return [*priors, PositionsPrior.of(row_of[fit.images[within]], fixes, transform, observations)]

    def forbids(self, near: int, far: int, far_from_near: Similarity) -> bool:
        """Whether positions show that a link between these two images joins two places, which only look alike."""
        scene = self._scene
        if not self._options.priors:
            return False
        fits = {model: self.place(model) for model in {scene.model_of(near), scene.model_of(far)}}
        near_fit, far_fit = fits[scene.model_of(near)], fits[scene.model_of(far)]
        return bool(near_fit and far_fit and lie_apart(scene, (near, near_fit), (far, far_fit), far_from_near))
