"""Join two models through a link, and cut a model at a pair that a stronger link contradicts."""

from collections import deque

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from covimap.nodes.sfm.geometry.transforms import angle_deg, centres
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window
from covimap.nodes.sfm.mapping.keyframes import assign_levels
from covimap.nodes.sfm.mapping.loops.detection import disagree
from covimap.nodes.sfm.mapping.loops.link import Sim3Constraint
from covimap.nodes.sfm.mapping.options import LoopOptions, MappingOptions
from covimap.nodes.sfm.scene.checkpoint import protect
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate

_WINDOW_IMAGES = 40  # as many as are adjusted at once in a young model
STRONGER = 1.15  # counts of a few hundred matches differ by half of this margin by chance
_HINGE_STRETCH = 0.05  # the least, in log scale: what one step of drift may add
_HINGE_TURN_DEG = 2.0  # at most: XRSfM's limit for a pose that agrees
_HINGE_OFFSET = 0.15  # of the image's depth, from the point that the link leaves in place


def merge_models(scene: Reconstruction, link: Sim3Constraint, options: MappingOptions) -> np.ndarray:
    """The model with the earliest image keeps its frame. Returns the images of the smaller one."""
    sides = [scene.images(scene.model_of(image)) for image in link.pairs[0]]
    if sides[0][0] < sides[1][0]:
        link, sides = link.reversed(), sides[::-1]
    gone, kept = (scene.model_of(image) for image in link.pairs[0])
    scene.join_models(kept, gone, link.far_from_near)

    scene.set_keyframes(link.images)
    scene.merge_tracks(link.near, link.far)
    assign_levels(scene, sides[0], link.images, options.keyframes)
    smaller = min(sides, key=len)
    nearby = (other for image in link.images for other in scene.covisible(image, stride=4)[0][:4])
    window = ids(dict.fromkeys([*link.images, *(smaller if len(smaller) <= _WINDOW_IMAGES else nearby)]))
    adjust_window(scene, window[scene.arrays.keyframe[window]], options, options.adjustment.global_iterations)
    triangulate(scene, link.images, options.triangulation)
    return smaller


def _firmly_joined(scene: Reconstruction, start: int, end: int, inlier_count: float, options: LoopOptions) -> bool:
    """Whether agreeing pairs of at least this strength lead from one image to the other.

    The way may pass images that are yet to be posed. Should they disagree, they will ask for the cut themselves.
    """
    reached, queue, model = {start}, deque([start]), scene.model_of(start)
    while queue and end not in reached:
        image = queue.popleft()
        for other in scene.neighbours(image):
            if other in reached or scene.inlier_count(image, other) < inlier_count:
                continue
            if other in scene.pending:
                leads_on = scene.pending[other] != "ambiguous"
            else:
                leads_on = scene.model_of(other) == model
                leads_on = leads_on and (image in scene.pending or not disagree(scene, image, other, options))
            if leads_on:
                reached.add(other)
                queue.append(other)
    return end in reached


def _hinge(scene: Reconstruction, link: Sim3Constraint) -> int | None:
    """The image about whose centre the link only changes the scale, if there is one.

    Two parts that share one image agree with it at any scale, however strong their pairs with it are.
    """
    transform = link.far_from_near
    if abs(np.log(transform.scale)) < _HINGE_STRETCH or angle_deg(transform.rotation) > _HINGE_TURN_DEG:
        return None
    images = np.setdiff1d(scene.images(scene.model_of(link.pairs[0][0])), link.pairs[0])
    places = centres(scene.arrays.pose[images])
    offsets = np.linalg.norm(transform.points(places) - places, axis=1) / abs(transform.scale - 1)
    if not len(images) or offsets.min() > _HINGE_OFFSET * scene.depth(nearest := int(images[offsets.argmin()])):
        return None
    return nearest


def cut_weakest_pair(scene: Reconstruction, link: Sim3Constraint, options: LoopOptions) -> bool:
    """If the link is clearly stronger than the weakest pair on the best way between its ends, cut the model there.

    Repeated structure matches less well than a true neighbour, but may have arrived first. A hinge is cut if
    fewer points tie its two sides than the link has.
    """
    near, far = link.pairs[0]
    limit = scene.inlier_count(near, far) / STRONGER
    hinge = None
    if _firmly_joined(scene, near, far, limit, options) and (hinge := _hinge(scene, link)) is None:
        return False
    model, images = scene.model_of(near), scene.images(scene.model_of(near)).tolist()
    pairs = [
        (scene.inlier_count(i, j), i, j)
        for i in images
        for j in scene.pairs[i]
        if j < i and scene.arrays.model[j] == model
    ]
    parts = DisjointSet(images)
    for _, i, j in sorted(pairs, key=lambda pair: (hinge not in pair[1:], pair), reverse=True):
        joins_ends = {parts[i], parts[j]} == {parts[near], parts[far]}
        if not (joins_ends or parts.connected(i, j) or disagree(scene, i, j, options)):
            parts.merge(i, j)

    side = ids(sorted(min(parts.subset(near), parts.subset(far), key=len)))
    rest = np.setdiff1d(images, side)
    if hinge is not None:
        ties = np.intersect1d(scene.points(side[side != hinge]), scene.points(rest[rest != hinge]))
        if STRONGER * len(ties) > link.inliers:
            return False
    protect(scene, [model])
    scene.split_model(side)
    return True
