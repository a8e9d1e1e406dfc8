"""Merge two models through the Sim(3) constraint that their pairs give."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from covimap.nodes.sfm.diagnostics.background_features import choose_place
from covimap.nodes.sfm.diagnostics.diagnostics import COMPARED_PAIRS
from covimap.nodes.sfm.diagnostics.options import RIVALS
from covimap.nodes.sfm.diagnostics.pairs import ImagePairs
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window
from covimap.nodes.sfm.mapping.keyframes import assign_levels
from covimap.nodes.sfm.mapping.repair.constraint import (
    Sim3Constraint,
    estimate_constraint,
    find_constraint,
    tied_neighbourhood,
    withhold_constraint,
)
from covimap.nodes.sfm.mapping.repair.repair import UNEXPLAINED, Edit, Repair
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate

_WINDOW_IMAGES = 40  # as many as are adjusted at once in a young model


class ModelMerging(Repair):
    step = "merge"

    def check_image(self, image: int, *, sure: bool) -> Iterator[Edit]:
        scene, own = self.scene, self.scene.model_of(image)
        models = map(scene.model_of, scene.neighbours(image) if self.options.loops.merge_models else ())
        for model in [model for model in dict.fromkeys(models) if model not in (-1, own)]:
            scene.changes.cursor(UNEXPLAINED).add([image])
            while (joint := self._constraint_to(image, model, sure)) is not None:
                key = (joint.pairs[0], joint.inliers, *(len(scene.images(end)) for end in (own, model)))
                if self._was_refuted(joint):
                    yield Edit(
                        "twins", np.unique(joint.images), partial(withhold_constraint, joint), [image], splits=True
                    )
                    break
                window, merge = np.sort(_window(scene, joint)), partial(merge_models, joint)
                yield Edit(self.step, window, merge, [image], joint.disputable(scene), key=key, event="merges")
                if joint.pairs[0][1] in scene.pairs[joint.pairs[0][0]]:
                    break  # or else its pairs were withheld, and the rest may give another

    def _constraint_to(self, image: int, model: int, sure: bool) -> Sim3Constraint | None:
        """Return the one constraint from round the image to another model that can be true."""
        scene, own = self.scene, self.scene.model_of(image)
        pairs = [(i, j) for i in tied_neighbourhood(self.space, image) for j in scene.neighbours(i, model)]
        found = find_constraint(self.space, pairs, sure=sure)
        if found is None or not found.disputable(scene):
            return found
        pairs += [(i, j) for _, j in found.pairs for i in scene.neighbours(j, own)]
        choice = partial(self._choose, found, list(dict.fromkeys(pairs)))
        if (chosen := self.space.containment.attempt("twins", found.images, choice, found)) is None:
            for end in (model, own):
                scene.update_model(end, likeness="ambiguous")
            return None
        return found if chosen is found else find_constraint(self.space, chosen.pairs, sure=sure)

    def _was_refuted(self, joint: Sim3Constraint) -> bool:
        """Return whether the constraint fits a pair that was excluded as false, and has no clearly stronger pair.

        Few pairs show where two duplicates differ, so a false merge that is offered often enough would pass once.
        """
        scene, (own, other) = self.scene, map(self.scene.model_of, joint.pairs[0])
        least = scene.inlier_count(*joint.pairs[0]) / RIVALS.stronger
        for near in scene.withheld.keys() & scene.images(own).tolist() if joint.disputable(scene) else ():
            pose = joint.far_from_near.poses(scene.arrays.pose[near])
            for far, rows in scene.withheld[near].items():
                if scene.model_of(far) == other and len(rows) >= least:
                    ours, theirs = (rows + scene.arrays.first[[near, far]]).T
                    if self.diagnostics.rays_meet(ours, theirs, pose, RIVALS.constraint_error_deg).mean() > 0.5:
                        return True
        return False

    def _choose(self, found: Sim3Constraint, pairs: ImagePairs) -> Sim3Constraint | None:
        """Return this constraint, or the one that the other pairs give, or None if nothing tells the two apart."""
        scene, near = self.scene, found.pairs[0][0]
        least = max(self.options.registration.sure_inliers, RIVALS.min_share * scene.inlier_count(*found.pairs[0]))
        left = [pair for pair in pairs if pair not in found.pairs and scene.inlier_count(*pair) >= least]
        if not left or (rival := estimate_constraint(scene, left, self.options)) is None or rival.inliers < least:
            return found
        gap = found.far_from_near.points(scene.centre(near)) - rival.far_from_near.points(scene.centre(near))
        if np.linalg.norm(gap) < RIVALS.same_place * found.far_from_near.scale * scene.depth(near):
            return found
        both, favours = (found, rival), []
        for one in both:
            placed = {i: self.diagnostics.features(i).moved(one.far_from_near) for i, _ in one.pairs[:COMPARED_PAIRS]}
            favours.append(self.space.background_features.favour(placed, one.pairs))
        # Either model may be the one that has both duplicates.
        drifted = self._span_drift(found, rival) or self._span_drift(found.reversed(), rival.reversed())
        inliers = [scene.inlier_count(*one.pairs[0]) for one in both]
        features = [np.concatenate([one.near, one.far]) for one in both]
        chosen = choose_place(favours, inliers, features, RIVALS.same_features / 2 if drifted else 0.0)
        return None if chosen is None else both[chosen]

    def _span_drift(self, first: Sim3Constraint, second: Sim3Constraint) -> bool:
        """Return whether both may be true, and differ by what the far model has drifted between them."""
        pose, one, other = self.scene.arrays.pose[first.pairs[0][0]], first.far_from_near, second.far_from_near
        gap = Similarity.between(one.poses(pose), other.poses(pose), other.scale / one.scale)
        return self.diagnostics.could_be_drift(first.pairs[0][1], second.pairs[0][1], gap)


def _window(scene: Reconstruction, joint: Sim3Constraint) -> np.ndarray:
    """Return the images that a merge adjusts: the constraint's, and the smaller model or else their neighbours."""
    smaller = min((scene.images(scene.model_of(image)) for image in joint.pairs[0]), key=len)
    nearby = (other for image in joint.images for other in scene.covisible(image, stride=4)[0][:4])
    return ids(dict.fromkeys([*joint.images, *(smaller if len(smaller) <= _WINDOW_IMAGES else nearby)]))


def merge_models(joint: Sim3Constraint, space: Workspace) -> list[int]:
    """Merge into the frame of the model with the earliest image. Return the joint's images and the smaller model's."""
    scene, options = space.scene, space.options
    sides, window = [scene.images(scene.model_of(image)) for image in joint.pairs[0]], _window(scene, joint)
    if sides[0][0] < sides[1][0]:
        joint, sides = joint.reversed(), sides[::-1]
    gone, kept = (scene.model_of(image) for image in joint.pairs[0])
    scene.join_models(kept, gone, joint.far_from_near)

    scene.set_keyframes(joint.images)
    scene.merge_tracks(joint.near, joint.far)
    assign_levels(scene, sides[0], joint.images, options.keyframes)
    adjust_window(scene, window[scene.arrays.keyframe[window]], options, options.adjustment.global_iterations)
    triangulate(scene, joint.images, options.triangulation)
    return [*joint.images, *min(sides, key=len).tolist()]


def rejoin(space: Workspace, cause: Sim3Constraint, *, sure: bool) -> list[int]:
    """Merge the parts of a split model through the pairs that caused the split, if those still give a constraint."""
    scene, ends = space.scene, [space.scene.model_of(end) for end in cause.pairs[0]]
    if min(ends) < 0 or ends[0] == ends[1]:
        return []
    pairs = [(i, j) for i, j in cause.pairs if j in scene.pairs[i] and [scene.model_of(i), scene.model_of(j)] == ends]
    joint = find_constraint(space, pairs, sure=sure)
    return [] if joint is None else merge_models(joint, space)
