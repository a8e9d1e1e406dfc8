"""The paper's error correction: close a loop by a pose graph, track merging and adjustment."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from covimap.nodes.sfm.diagnostics.options import SCORE
from covimap.nodes.sfm.geometry.adjustment import pose_graph
from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.adjustment.adjuster import carry
from covimap.nodes.sfm.mapping.repair.constraint import (
    Sim3Constraint,
    find_constraint,
    tied_neighbourhood,
    withhold_constraint,
)
from covimap.nodes.sfm.mapping.repair.false_pairs import propose_cut
from covimap.nodes.sfm.mapping.repair.repair import UNEXPLAINED, Edit, Repair
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.part import frame_holders
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.regions import region_around
from covimap.nodes.sfm.scene.triangulation import triangulate

_NEIGHBOURS = 6  # of a keyframe in the pose graph: its window
_MAX_REGION_SHARE = 0.25  # of the model's keyframes; regions double, so all together cost half of the whole model


class LoopClosure(Repair):
    """Pairs within a model that disagree with its poses are a loop, or else show that an earlier pair was false."""

    step = "loop"

    def check_image(self, image: int, *, sure: bool) -> Iterator[Edit]:
        scene, diagnostics = self.scene, self.diagnostics
        neighbours = scene.neighbours(image, scene.model_of(image)) if self.options.loops.enabled else []
        if not (pairs := diagnostics.disagreeing((image, other) for other in neighbours)):
            return
        scene.changes.cursor(UNEXPLAINED).add([image])
        nearby, far = tied_neighbourhood(self.space, image)[1:], [other for _, other in pairs]
        pairs += diagnostics.disagreeing([(i, j) for i in nearby for j in far if j in scene.pairs[i]])
        if (loop := find_constraint(self.space, pairs, sure=sure)) is None:
            return
        supported = len(loop.pairs) > 1 and loop.inliers >= 2 * self.options.registration.min_inliers
        if supported and diagnostics.could_be_drift(*loop.pairs[0], loop.far_from_near):
            yield from self._closures(image, loop)
        if scene.withheld.keys().isdisjoint(loop.pairs[0]):  # among duplicates, the stronger pair is not the truer one
            yield from propose_cut(self.space, image, loop)

    def _closures(self, image: int, loop: Sim3Constraint) -> Iterator[Edit]:
        """A short loop in a large model is first tried in regions, at a cost that does not depend on the rest."""
        scene = self.scene
        conflicts = partial(self.diagnostics.conflicts, loop.disputable(scene), loop.far_from_near)
        if self.space.containment.attempt("twins", loop.images, lambda: conflicts().refutes, False):
            yield Edit("twins", np.unique(loop.images), partial(withhold_constraint, loop), [image])
            return
        again = [*loop.images, *(scene.changes.cursor(UNEXPLAINED).images - scene.unloaded)]
        for region in self._regions(loop):
            images = scene.images(scene.model_of(image)) if region is None else scene.with_neighbours(region)
            close, key = partial(close_loop, loop, region, again), (loop.pairs[0], region is None or len(region))
            yield Edit(self.step, images, close, [image], slow=True, key=key, event="loops_closed")

    def _regions(self, loop: Sim3Constraint) -> Iterator[np.ndarray | None]:
        """Yield ever wider sets of keyframes round a loop while they are a small part of a large model, then None."""
        scene, limit = self.scene, self.options.adjustment.whole_up_to_keyframes

        def edges(image: int) -> list[tuple[int, int]]:
            return list(zip(*(column.tolist() for column in scene.covisible(image, stride=2)), strict=True))

        if (keyframes := len(scene.keyframes(scene.model_of(loop.pairs[0][0])))) > limit:
            seeds = {*loop.images, *self.diagnostics.keyframe_path(*loop.pairs[0])}
            size = len(seeds.union(other for image in seeds for other, _ in edges(image)))
            while size <= min(limit, _MAX_REGION_SHARE * keyframes):
                yield region_around(seeds, edges, size)
                size *= 2
        yield None


def close_loop(loop: Sim3Constraint, region: np.ndarray | None, again: list[int], space: Workspace) -> list[int] | None:
    """Close the loop within a region or the whole model. Return `again`, or None if its matches do not hold."""
    scene, options, model = space.scene, space.options.triangulation, space.scene.model_of(loop.pairs[0][0])
    scene.set_keyframes(loop.images)
    _spread_error(scene, scene.images(model) if region is None else scene.with_neighbours(region), region, loop)
    scene.merge_tracks(loop.near, loop.far)
    space.adjuster.adjust(model, region, loss_scale_px=options.max_error_px)
    triangulate(scene, loop.images, options)
    space.adjuster.adjust(model, region)
    scene.loops.append(loop.pairs[0])
    scene.changes.record(Change.DISTURBED, () if region is None else region)
    return again if loop.share_held(scene) >= SCORE.min_held_matches else None


def covisibility(scene: Reconstruction, images: np.ndarray) -> sparse.csr_array:
    """Return how many points each two of the sorted `images` share, by their rows."""
    seen = [scene.arrays.point[scene.observed(image)] for image in images]
    starts = np.cumsum([0, *map(len, seen)])
    sees = sparse.csr_array(
        (np.ones(starts[-1]), np.concatenate(seen), starts), shape=(len(images), len(scene.arrays.xyz))
    )
    shared = sparse.triu(sees @ sees.T, 1)
    return sparse.csr_array(shared + shared.T)


def _spread_error(scene: Reconstruction, images: np.ndarray, region: np.ndarray | None, loop: Sim3Constraint) -> None:
    """Spread the loop's error over the sorted `images` by a Sim(3) pose graph. Those outside a region stay."""
    keyframes = images[scene.arrays.keyframe[images]]
    shared = covisibility(scene, keyframes).tocoo()
    # Each keyframe keeps its strongest ties, and the spanning tree keeps the graph in one piece.
    order = np.lexsort((-shared.data, shared.row))
    strongest = order[np.arange(len(order)) - np.searchsorted(shared.row[order], shared.row[order]) < _NEIGHBOURS]
    tree = minimum_spanning_tree(-shared).tocoo()
    ends = np.searchsorted(keyframes, np.array(loop.pairs))
    first = np.concatenate([shared.row[strongest], tree.row, ends[:, 0]])
    second = np.concatenate([shared.col[strongest], tree.col, ends[:, 1]])
    points = np.concatenate([shared.data[strongest], -tree.data, [scene.inlier_count(*pair) for pair in loop.pairs]])

    error, count = loop.far_from_near, len(first)
    measured = Similarity(np.ones(count), np.tile(np.eye(3), (count, 1, 1)), np.zeros((count, 3)))
    rows = slice(count - len(ends), count)
    measured.scale[rows], measured.rotation[rows] = error.scale, error.rotation
    measured.translation[rows] = error.translation

    before, depths = scene.arrays.pose[keyframes], np.array([scene.depth(image) for image in keyframes])
    edges = pose_graph.Edges(first, second, measured, np.sqrt(points))
    fixed = np.zeros(len(keyframes), bool) if region is None else ~np.isin(keyframes, region)
    fixed[0] |= not fixed.any()
    carry(scene, images, keyframes, pose_graph.optimise(centres(before), depths, edges, fixed))
    if region is None:
        old = frame_holders(scene, keyframes)
        scene.move(images, align_poses(scene.arrays.pose[keyframes[old]], before[old], float(depths[0])))
