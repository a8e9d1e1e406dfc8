"""Take over a slow edit that was made on a duplicate of the map while the mapper went on."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.adjustment.adjuster import carry, pose_again
from covimap.nodes.sfm.mapping.repair.repair import Edit
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Stamp
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.triangulation import filter_points, refit_points, triangulate


class Duplicate:
    """Another thread may change `space`. If the `stamp` is not stale by then, `adopt` brings that into the original."""

    def __init__(self, original: Workspace, edit: Edit) -> None:
        scene, self.space = original.scene, original.duplicate()
        self.stamp = Stamp.of(scene, ids(edit.cause), points=True)
        self._original, self._scene, self._copy = original, scene, self.space.scene
        self._poses, self._keyframes = scene.arrays.pose.copy(), scene.arrays.keyframe.copy()
        self._calibrations, self._loops = list(scene.calibrations), len(scene.loops)
        self._intrinsics = scene.arrays.intrinsics[: len(scene.calibrations)].copy()
        near, are_tied = scene.with_neighbours(self.stamp.images).tolist(), original.diagnostics.are_tied
        pairs = {(max(i, j), min(i, j)) for i in near for j, _ in scene.edges(i)}
        self._untied = [pair for pair in sorted(pairs) if not are_tied(*pair)]

    def adopt(self) -> None:
        """Take the duplicate's poses, intrinsics and tracks. Later arrivals follow the images nearest in view."""
        scene, options, model = self._scene, self._original.options, self.stamp.model
        a, b, images = scene.arrays, self._copy.arrays, scene.images(model)
        known = np.intersect1d(images, self._copy.images(model))
        moved = known[(b.pose[known] != self._poses[known]).any(axis=(1, 2))]
        new = np.setdiff1d(images, known)
        if not len(np.intersect1d(new, scene.with_neighbours(moved))):
            new = new[:0]
        changed = np.union1d(moved, new)

        carry(scene, changed, moved, Similarity.between(a.pose[moved], b.pose[moved], b.scale[moved] / a.scale[moved]))
        scene.set_keyframes(known[b.keyframe[known] & ~self._keyframes[known]])
        self._take_intrinsics()
        points, solved = scene.points(changed), self._take_points(moved)
        joined = self._merge_tracks()
        pose_again(scene, new, solved, options.adjustment.loss_scale_px, options)
        refit_points(scene, np.setdiff1d(points, solved), options.adjustment.loss_scale_px)
        filter_points(scene, points, options.triangulation)
        triangulate(scene, joined, options.triangulation)

        scene.loops += [loop for loop in self._copy.loops[self._loops :] if scene.pairs.keys() >= set(loop)]
        scene.changes.record(Change.DISTURBED, changed)
        scene.disturb(model)
        scene.update_model(model, adjusted_at=self._copy.models[model].adjusted_at)
        self._original.world.place(model)

    def _take_intrinsics(self) -> None:
        scene, copy = self._scene, self._copy
        same = [camera for camera, was in enumerate(self._calibrations) if scene.calibrations[camera] is was]
        for camera in same:
            if copy.calibrations[camera] is not self._calibrations[camera]:
                scene.set_camera(camera, copy.calibrations[camera], copy.arrays.intrinsics[camera])
        intrinsics = copy.arrays.intrinsics[same]
        scene.set_intrinsics(ids(same), intrinsics, (intrinsics != self._intrinsics[same])[:, :NUM_PARAMS])

    def _take_points(self, images: np.ndarray) -> np.ndarray:
        """Points and features may have other numbers by now, so each is found by its image and its row there."""
        a, b = self._scene.arrays, self._copy.arrays
        theirs = np.full(len(a.xyz), -1)
        for image in images:
            here, there = a.point[a.first[image] : a.end[image]], b.point[b.first[image] : b.end[image]]
            both = (here >= 0) & (there >= 0)
            theirs[here[both]] = there[both]
        solved = np.flatnonzero(theirs >= 0)
        self._scene.set_points(solved, b.xyz[theirs[solved]])
        return solved

    def _merge_tracks(self) -> list[int]:
        """Join the matches of untied pairs round the cause that the duplicate has in one track. Return their images."""
        a, b, joined = self._scene.arrays, self._copy.arrays, set[int]()
        for pair in self._untied:
            if (a.model[list(pair)] == self.stamp.model).all():
                ends = np.array(self._copy.matches(*pair))
                kept = (b.point[ends[0]] == b.point[ends[1]]) & (b.point[ends[0]] >= 0)
                near, far = ends[:, kept] + (a.first[list(pair)] - b.first[list(pair)])[:, None]
                self._scene.merge_tracks(ids(near), ids(far))
                joined.update(pair if kept.any() else ())
        return sorted(joined)
