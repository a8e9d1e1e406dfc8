"""Close a loop: pose graph, track merging and adjustment, undone if the map cannot absorb it."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from covimap.nodes.sfm.geometry.adjustment import pose_graph
from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.geometry.transforms import Similarity, angle_deg, centres
from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster, carry
from covimap.nodes.sfm.mapping.loops.link import Sim3Constraint
from covimap.nodes.sfm.mapping.options import LoopOptions, MappingOptions
from covimap.nodes.sfm.scene.checkpoint import protect
from covimap.nodes.sfm.scene.part import frame_holders
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate

_NEIGHBOURS = 6  # of a keyframe in the pose graph: its window
_STRIDE = 2  # counting every other point halves the work
_MIN_SHARED = 15  # points for a step of a path: as many as registering takes
_MIN_STEPS = 3  # closer images cannot have drifted apart: their matches are at fault
# What one step from a view to the next may add to a loop's error: of the path's length, in degrees, in log scale.
# These and the limits of what an adjustment absorbs are chosen, not derived. With them the loops of KITTI's routes
# close, and the twin facades of castle and of the synthetic street do not.
_DRIFT_PER_STEP = 0.02
_TURN_PER_STEP_DEG = 1.5
_STRETCH_PER_STEP = 0.05
_MAX_TURN_DEG = 45.0
_MIN_KEPT_LINK = 0.6
_MAX_ERROR_GROWTH = 1.15
_MAX_LOST_SHARE = 0.2  # of any one image's observations
_MAX_REGION_SHARE = 0.25  # of the model's keyframes; regions double, so all together cost half of the whole model


def covisibility(scene: Reconstruction, images: np.ndarray) -> sparse.csr_array:
    """Points shared between the sorted `images`, by row."""
    seen = [scene.arrays.point[scene.observed(image)] for image in images]
    starts = np.cumsum([0, *map(len, seen)])
    sees = sparse.csr_array(
        (np.ones(starts[-1]), np.concatenate(seen), starts), shape=(len(images), len(scene.arrays.xyz))
    )
    shared = sparse.triu(sees @ sees.T, 1)
    return sparse.csr_array(shared + shared.T)


def _shortest_way(scene: Reconstruction, start: int, end: int) -> list[int]:
    """The fewest keyframes that lead from one image to another through shared points. Empty if none do."""
    if not scene.arrays.keyframe[end]:
        end = int(next(iter(scene.covisible(end)[0]), end))
    previous, queue = {start: start}, deque([start])
    while queue and end not in previous:
        image = queue.popleft()
        others, shared = scene.covisible(image, _STRIDE)
        for other in others[shared * _STRIDE >= _MIN_SHARED].tolist():
            if other not in previous:
                previous[other] = image
                queue.append(other)
    way = [end] if end in previous else []
    while way and way[-1] != start:
        way.append(previous[way[-1]])
    return way


def could_be_drift(scene: Reconstruction, link: Sim3Constraint, options: LoopOptions) -> bool:
    """Whether error that built up along the shortest way between the link's ends could explain the link."""
    near, far = link.pairs[0]
    way = _shortest_way(scene, near, far)
    steps, transform = len(way) - 1, link.far_from_near
    if steps < _MIN_STEPS:
        return False
    length = np.linalg.norm(np.diff(centres(scene.arrays.pose[way]), axis=0), axis=1).sum() + scene.depth(near)
    shift = np.linalg.norm(transform.points(scene.centre(near)) - scene.centre(near))
    return bool(
        shift <= length * min(options.max_drift, _DRIFT_PER_STEP * (steps + 1))
        and angle_deg(transform.rotation) <= min(_MAX_TURN_DEG, _TURN_PER_STEP_DEG * (steps + 1))
        and abs(np.log(transform.scale)) <= _STRETCH_PER_STEP * (steps + 1)
    )


def close_loop(scene: Reconstruction, link: Sim3Constraint, adjuster: GlobalAdjuster, options: MappingOptions) -> bool:
    """Returns False, with the map as it was, if the adjustment cannot absorb the correction.

    A short loop in a large model is first tried within regions round it, at a cost that does not depend on the rest.
    """
    adjuster.background.collect_points()
    for region in _regions(scene, link, options.adjustment.whole_up_to_keyframes):
        if _close_within(scene, link, region, adjuster, options):
            scene.unrefined.update(region.tolist())
            return True
    return _close_within(scene, link, None, adjuster, options)


def _regions(scene: Reconstruction, link: Sim3Constraint, limit: int) -> Iterator[np.ndarray]:
    """Ever wider sets of keyframes round a loop, while they are a small part of a model that is over the limit."""
    if (keyframes := len(scene.keyframes(scene.model_of(link.pairs[0][0])))) <= limit:
        return
    region, tried = np.unique([*link.images, *_shortest_way(scene, *link.pairs[0])]), 0
    while True:
        wider = np.unique(np.concatenate([region, *(scene.covisible(image, _STRIDE)[0] for image in region)]))
        if len(wider) == len(region) or len(wider) > min(limit, _MAX_REGION_SHARE * keyframes):
            return
        if len(region := wider) >= 2 * tried:
            tried = len(region)
            yield region


def _close_within(
    scene: Reconstruction,
    link: Sim3Constraint,
    region: np.ndarray | None,
    adjuster: GlobalAdjuster,
    options: MappingOptions,
) -> bool:
    model = scene.model_of(link.pairs[0][0])
    images = scene.images(model) if region is None else scene.with_neighbours(region)
    before = protect(scene, [model])
    counts, error = _fitness(scene, images)

    scene.set_keyframes(link.images)
    _spread_error(scene, images, region, link)
    scene.merge_tracks(link.near, link.far)
    adjuster.adjust(model, region, loss_scale_px=options.triangulation.max_error_px)
    triangulate(scene, link.images, options.triangulation)
    adjuster.adjust(model, region)

    a = scene.arrays
    new_counts, new_error = _fitness(scene, images)
    kept = np.mean((a.point[link.near] == a.point[link.far]) & (a.point[link.near] >= 0))
    if (
        kept >= _MIN_KEPT_LINK
        and new_error <= _MAX_ERROR_GROWTH * error
        and (new_counts >= (1 - _MAX_LOST_SHARE) * counts).all()
    ):
        scene.loops.append(link.pairs[0])
        return True
    before.restore()
    return False


def _fitness(scene: Reconstruction, images: np.ndarray) -> tuple[np.ndarray, float]:
    """Each image's observations, and their mean error."""
    errors = [scene.errors(scene.observed(image)) for image in images]
    counts = np.array(list(map(len, errors)))
    return counts, float(np.minimum(np.concatenate(errors), 4.0).sum()) / max(counts.sum(), 1)


def _spread_error(scene: Reconstruction, images: np.ndarray, region: np.ndarray | None, link: Sim3Constraint) -> None:
    """Over the sorted `images`, of which those outside a region stay."""
    keyframes = images[scene.arrays.keyframe[images]]
    shared = covisibility(scene, keyframes).tocoo()
    # Each keyframe keeps its strongest ties, and the spanning tree keeps the graph in one piece.
    order = np.lexsort((-shared.data, shared.row))
    strongest = order[np.arange(len(order)) - np.searchsorted(shared.row[order], shared.row[order]) < _NEIGHBOURS]
    tree = minimum_spanning_tree(-shared).tocoo()
    ends = np.searchsorted(keyframes, np.array(link.pairs))
    first = np.concatenate([shared.row[strongest], tree.row, ends[:, 0]])
    second = np.concatenate([shared.col[strongest], tree.col, ends[:, 1]])
    points = np.concatenate([shared.data[strongest], -tree.data, [scene.inlier_count(*pair) for pair in link.pairs]])

    loop, count = link.far_from_near, len(first)
    measured = Similarity(np.ones(count), np.tile(np.eye(3), (count, 1, 1)), np.zeros((count, 3)))
    rows = slice(count - len(ends), count)
    measured.scale[rows], measured.rotation[rows], measured.translation[rows] = (
        loop.scale,
        loop.rotation,
        loop.translation,
    )

    before, depths = scene.arrays.pose[keyframes], np.array([scene.depth(image) for image in keyframes])
    edges = pose_graph.Edges(first, second, measured, np.sqrt(points))
    fixed = np.zeros(len(keyframes), bool) if region is None else ~np.isin(keyframes, region)
    fixed[0] |= not fixed.any()
    carry(scene, images, keyframes, pose_graph.optimise(centres(before), depths, edges, fixed))
    if region is None:
        old = frame_holders(scene, keyframes)
        scene.move(images, align_poses(scene.arrays.pose[keyframes[old]], before[old], float(depths[0])))
