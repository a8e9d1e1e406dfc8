"""Close a loop on a duplicate of the map, while the mapper goes on, and take the outcome over."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster, carry, pose_again
from covimap.nodes.sfm.mapping.loops.correction import close_loop
from covimap.nodes.sfm.mapping.loops.link import Sim3Constraint
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.checkpoint import duplicate
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import filter_points, refit_points, triangulate


class Trial:
    """`solve` may run in another thread. Then `closed` says whether the map can absorb the link."""

    def __init__(
        self, scene: Reconstruction, link: Sim3Constraint, adjuster: GlobalAdjuster, options: MappingOptions
    ) -> None:
        self.link, self.closed = link, False
        self._scene, self._world, self._options = scene, adjuster.world, options
        self._model = scene.model_of(link.pairs[0][0])
        self._epoch = scene.models[self._model].epoch
        self._twin = duplicate(scene)
        self._poses, self._lenses = scene.arrays.pose.copy(), scene.arrays.intrinsics[: len(scene.calibrations)].copy()
        self._calibrations = list(scene.calibrations)
        self._adjuster = GlobalAdjuster(self._twin, options)
        self._adjuster.world.learn_from(adjuster.world)

    def solve(self) -> None:
        self.closed = close_loop(self._twin, self.link, self._adjuster, self._options)

    @property
    def outdated(self) -> bool:
        scene, state = self._scene, self._scene.models.get(self._model)
        if state is None or state.epoch != self._epoch:
            return True
        return any(scene.model_of(image) != self._model for image in self.link.pairs[0])

    def adopt(self) -> None:
        """Of a closed loop that is not outdated. What has arrived since follows the images nearest in view."""
        scene, twin, options, model = self._scene, self._twin, self._options, self._model
        a, b, images = scene.arrays, twin.arrays, scene.images(model)
        known = np.intersect1d(images, twin.images(model))
        moved = known[(b.pose[known] != self._poses[known]).any(axis=(1, 2))]
        new = np.setdiff1d(images, known)
        if not len(np.intersect1d(new, scene.with_neighbours(moved))):
            new = new[:0]
        changed = np.union1d(moved, new)

        carry(scene, changed, moved, Similarity.between(a.pose[moved], b.pose[moved], b.scale[moved] / a.scale[moved]))
        scene.set_keyframes(known[b.keyframe[known] & ~a.keyframe[known] & np.isin(known, self.link.images)])
        self._take_lenses()
        points, solved = scene.points(changed), self._take_points(moved)
        self._merge_tracks()
        pose_again(scene, new, solved, options.adjustment.loss_scale_px, options)
        refit_points(scene, np.setdiff1d(points, solved), options.adjustment.loss_scale_px)
        filter_points(scene, points, options.triangulation)
        triangulate(scene, np.intersect1d(self.link.images, images), options.triangulation)

        scene.loops.append(self.link.pairs[0])
        scene.unrefined.update(changed.tolist())
        scene.disturb(model)
        scene.update_model(model, adjusted_at=twin.models[model].adjusted_at)
        self._world.place(model)

    def _take_lenses(self) -> None:
        scene, twin = self._scene, self._twin
        same = [camera for camera, was in enumerate(self._calibrations) if scene.calibrations[camera] is was]
        for camera in same:
            if twin.calibrations[camera] is not self._calibrations[camera]:
                scene.set_camera(camera, twin.calibrations[camera], twin.arrays.intrinsics[camera])
        lenses = twin.arrays.intrinsics[same]
        scene.set_intrinsics(np.array(same, int), lenses, (lenses != self._lenses[same])[:, :NUM_PARAMS])

    def _take_points(self, images: np.ndarray) -> np.ndarray:
        """Points and features may have other numbers by now, so each is found by its image and its row there."""
        a, b = self._scene.arrays, self._twin.arrays
        theirs = np.full(len(a.xyz), -1)
        for image in images:
            here, there = a.point[a.first[image] : a.end[image]], b.point[b.first[image] : b.end[image]]
            both = (here >= 0) & (there >= 0)
            theirs[here[both]] = there[both]
        solved = np.flatnonzero(theirs >= 0)
        self._scene.set_points(solved, b.xyz[theirs[solved]])
        return solved

    def _merge_tracks(self) -> None:
        a, b = self._scene.arrays, self._twin.arrays
        ends = np.array([self.link.near, self.link.far])
        points, images = b.point[ends], b.image[ends]
        kept = (points[0] == points[1]) & (points[0] >= 0) & (a.model[images] == self._model).all(axis=0)
        near, far = (ends - b.first[images] + a.first[images])[:, kept].astype(np.int64)
        self._scene.merge_tracks(near, far)
