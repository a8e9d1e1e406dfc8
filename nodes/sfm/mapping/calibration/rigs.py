"""Tie the images of a rig's frames together in global adjustments, and keep its model in metres.

Images register one by one, and are tied only where they prove to fit. So a rig that is not rigid does no harm.
"""

from collections import defaultdict
from itertools import combinations

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.adjustment.rig_problem import tie
from covimap.nodes.sfm.geometry.estimators.hand_eye import relate_by_motion
from covimap.nodes.sfm.geometry.rigs import RigFit, fit_rigs
from covimap.nodes.sfm.geometry.transforms import Similarity, compose, invert
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.rigs import RigSlot, Sensor


class Rigs:
    def __init__(self, scene: Reconstruction) -> None:
        self.slots: dict[int, RigSlot] = scene.changes.memo()
        self._scene = scene

    def fit(self, model: int) -> RigFit | None:
        """Return the fit to a model's images, in their order, or None if it has no image of a rig."""
        images = self._scene.images(model)
        if not self.slots or not any(slots := [self.slots.get(image) for image in images.tolist()]):
            return None
        return fit_rigs(self._scene.arrays.pose[images], slots, self._scene.median_depth(images))

    def whole_frames(self, model: int, fit: RigFit, chosen: np.ndarray) -> np.ndarray:
        """Return the chosen images of a model together with the others of their frames."""
        images = self._scene.images(model)
        return images[np.isin(fit.frame, fit.frame[np.isin(images, chosen)])]

    def tied_problem(self, model: int, fit: RigFit, part: Part) -> Problem | None:
        """Return the part's problem with one pose for each frame. A rig is calibrated only if the whole model moves."""
        rows = np.searchsorted(self._scene.images(model), part.moving)
        if not fit.tied[rows].any():
            return None
        first = [row == 0 or fit.sensors[row - 1].rig != sensor.rig for row, sensor in enumerate(fit.sensors)]
        free = ~fit.held & ~np.array(first) & (len(part.moving) == len(part.images))
        return tie(part.problem, fit.frame[rows], fit.sensor[rows], fit.cam_from_rig, free)

    def scale_to_metres(self, model: int) -> None:
        fit = self.fit(model)
        if fit and fit.metres_per_unit and abs(fit.metres_per_unit - 1) > 1e-9:
            growth = Similarity(np.asarray(fit.metres_per_unit), np.eye(3), np.zeros(3))
            self._scene.move(self._scene.images(model), growth)

    def expected_poses(self) -> dict[int, tuple[int, np.ndarray]]:
        """Return the model and the pose that its frame gives to each pending image."""
        scene, found = self._scene, {}
        waiting = {slot: image for image, slot in self.slots.items() if scene.may_register(image)}
        for model in reversed(scene.largest_first() if waiting else []):
            if (fit := self.fit(model)) is None:
                continue
            calibrated = np.unique(fit.sensor[fit.sensor >= 0]).tolist()
            for image, camera in zip(scene.images(model).tolist(), fit.sensor.tolist(), strict=True):
                for other in calibrated if camera >= 0 else ():
                    slot = RigSlot(fit.sensors[other], self.slots[image].moment)
                    if slot in waiting and slot.sensor.rig == fit.sensors[camera].rig:
                        relative = compose(fit.cam_from_rig[other], invert(fit.cam_from_rig[camera]))
                        found[waiting[slot]] = model, compose(relative, scene.arrays.pose[image])
        return found

    def join_by_motion(self) -> bool:
        """Join two models that share no view, but hold different cameras of one rig. Return whether any did join."""
        scene = self._scene
        paths: dict[tuple[int, Sensor], dict[str, int]] = defaultdict(dict)
        for image, slot in sorted(self.slots.items()):
            if (model := scene.model_of(image)) >= 0:
                paths[model, slot.sensor][slot.moment] = image
        for ((kept, one), own), ((gone, other), theirs) in combinations(paths.items(), 2):
            if kept == gone or one.rig != other.rig or not (moments := sorted(own.keys() & theirs.keys())):
                continue
            first, second = (np.array([path[moment] for moment in moments]) for path in (own, theirs))
            start, end = one.given_pose(), other.given_pose()
            given = None if start is None or end is None else compose(end, invert(start))
            transform = relate_by_motion(
                scene.arrays.pose[first], scene.arrays.pose[second], scene.median_depth(first), given
            )
            if transform is not None:
                scene.join_models(kept, gone, transform)
                scene.changes.record(Change.DISTURBED, scene.images(kept))
                return True
        return False
