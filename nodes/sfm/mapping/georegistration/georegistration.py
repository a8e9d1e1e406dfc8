"""Keep each model's transform to the world, and give adjustments the priors of positions and control points."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.priors.positions import PositionsPrior
from covimap.nodes.sfm.geometry.adjustment.problem import Prior
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.geometry.world.placement import Scale
from covimap.nodes.sfm.mapping.georegistration.fitting import NO_CONTROL, ControlTies, Fit, Tag, fit_model
from covimap.nodes.sfm.mapping.georegistration.given_poses import GivenPoses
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

    def scale(self, model: int) -> Scale | None:
        """Return the scale that known distances give the model, if there are any."""

    def priors(self, model: int, part: Part, fit: Fit | None) -> list[Prior]: ...

    def images(self, model: int) -> Iterable[int]:
        """Return the images with marks, which a global adjustment must include."""

    def for_duplicate(self, scene: Reconstruction) -> "ControlSource":
        """Return the same control for a duplicate of the map, on which another thread may work."""


class Georegistration:
    """Fits each model's transform to the world. That follows from the poses and tags, so no other state is stored."""

    def __init__(self, scene: Reconstruction, options: PositionOptions) -> None:
        self.control: ControlSource | None = None
        self.given = GivenPoses(scene)
        self._scene = scene
        self._options = options
        self._tags: dict[int, Tag] = scene.changes.memo()
        self._located = False  # whether any image has had a position
        self._fits: dict[int, tuple[object, Fit | None]] = {}  # by model: the last fit, and what it was made from

    def learn_from(self, original: "Georegistration") -> None:
        """Copy the positions and the ground control from the map that this one duplicates."""
        self._tags, self._located = original._tags.copy(), original._located
        self.given.by_image.update(original.given.by_image)
        self.control = original.control and original.control.for_duplicate(self._scene)

    def tag(self, image: int, photo: Photo, frame_time_s: float | None = None) -> None:
        self._tags[image] = Tag.of(image, photo, frame_time_s)
        self.given.note(image, photo.pose)
        self._located |= photo.gps is not None

    def reposition(self, images: Iterable[int]) -> None:
        """Mark the models of these images for refinement, since their position priors have changed."""
        scene = self._scene
        self._fits.clear()
        for model, posed in scene.by_model(scene.pairs.keys() & images).items():
            scene.changes.record(Change.DISTURBED, posed)
            scene.disturb(model)

    def place(self, model: int) -> Fit | None:
        """Fit the model's transform to its current poses, and record it in the model's state."""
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
            if self._scene.images(model)[0] not in self._scene.unloaded:
                self.place(model)

    def misfit(self, model: int) -> float:
        """Return the RMS residual of the model's position priors in their stated deviations, or 0 without any."""
        fit = self.place(model) if self._options.priors and self._located and model in self._scene.models else None
        if fit is None or not (fixes := fit.placement.fixes).used.any():
            return 0.0
        errors = fit.world.enu(centres(self._scene.arrays.pose[fit.images])) - fixes.enu
        return float(np.sqrt(np.mean((errors / fixes.stated)[fixes.used] ** 2)))

    def marked(self, model: int) -> np.ndarray:
        return ids(self.control.images(model) if self.control else ())

    def priors(self, model: int, part: Part) -> list[Prior]:
        """Return the part's priors. They hold the transform fixed, which under a free gauge equals solving for it."""
        fit = self.place(model) if self._options.priors or self.control else None
        priors = self.control.priors(model, part, fit) if self.control else []
        priors += self.given.priors(model, part) if self._options.priors else []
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
        """Return whether positions show that a Sim(3) constraint between two images joins duplicate structure."""
        scene = self._scene
        if not self._options.priors:
            return False
        fits = {model: self.place(model) for model in {scene.model_of(near), scene.model_of(far)}}
        near_fit, far_fit = fits[scene.model_of(near)], fits[scene.model_of(far)]
        return bool(near_fit and far_fit and lie_apart(scene, (near, near_fit), (far, far_fit), far_from_near))
