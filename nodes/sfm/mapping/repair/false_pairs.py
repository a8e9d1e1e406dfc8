"""Cut a model at a pair that a stronger one contradicts, and join its parts through the stronger one.

Repeated structure matches less well than a true neighbour, but may have arrived first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from covimap.nodes.sfm.diagnostics.options import DRIFT, RIVALS
from covimap.nodes.sfm.geometry.transforms import angle_deg, centres
from covimap.nodes.sfm.mapping.repair.constraint import Sim3Constraint
from covimap.nodes.sfm.mapping.repair.merging import rejoin
from covimap.nodes.sfm.mapping.repair.repair import Edit
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.regions import shortest_path


@dataclass(frozen=True)
class CutVertexLimits:
    """When a constraint only changes the scale about one image."""

    max_turn_deg: float = 2.0  # XRSfM's limit for a pose that agrees
    max_offset: float = 0.15  # of the image's depth, from the point that the constraint leaves in place


def propose_cut(space: Workspace, image: int, rival: Sim3Constraint) -> Iterator[Edit]:
    """Propose a cut if the rival is clearly stronger than the weakest pair on the best path between its ends.

    The model is also cut at a cut vertex, if fewer points tie its two sides than the rival has.
    """
    scene, (near, far), vertex = space.scene, rival.pairs[0], None
    if _firmly_joined(space, near, far) and (vertex := _cut_vertex(scene, rival, CutVertexLimits())) is None:
        return
    images = scene.images(scene.model_of(near))
    pairs = [(count, i, j) for i in images.tolist() for j, count in scene.edges(i) if j < i]
    parts = DisjointSet(images.tolist())
    for _, i, j in sorted(pairs, key=lambda pair: (vertex not in pair[1:], pair), reverse=True):
        joins_ends = {parts[i], parts[j]} == {parts[near], parts[far]}
        if not (joins_ends or parts.connected(i, j) or space.diagnostics.disagreeing([(i, j)])):
            parts.merge(i, j)

    side = ids(sorted(min(parts.subset(near), parts.subset(far), key=len)))
    if vertex is not None:
        rest = np.setdiff1d(images, side)
        ties = np.intersect1d(scene.points(side[side != vertex]), scene.points(rest[rest != vertex]))
        if RIVALS.stronger * len(ties) > rival.inliers:
            return
    ends, key = [near, far], ("cut", len(rival.pairs), min(near, far))
    yield Edit("loop", images, partial(_cut, side, rival), {image, *ends}, splits=True, key=key)


def _cut(side: np.ndarray, rival: Sim3Constraint, space: Workspace) -> list[int]:
    space.scene.split_model(side)
    return [*rival.images, *rejoin(space, rival, sure=False)]


def _firmly_joined(space: Workspace, start: int, end: int) -> bool:
    """Return whether a path of agreeing pairs, none clearly weaker than their own, leads from one image to the other.

    The path may pass images that are yet to be posed. Should they disagree, they will ask for the cut themselves.
    """
    scene, model = space.scene, space.scene.model_of(start)
    least, reached = scene.inlier_count(start, end) / RIVALS.stronger, {start}

    def leads_on(image: int, other: int) -> bool:
        if other in scene.pending:
            return scene.pending[other] != "ambiguous"
        return scene.model_of(other) == model and (
            image in scene.pending or not space.diagnostics.disagreeing([(image, other)])
        )

    def neighbours(image: int) -> list[int]:
        strong = (j for j in scene.pairs[image] if j not in reached and scene.inlier_count(image, j) >= least)
        reached.update(found := [other for other in strong if leads_on(image, other)])
        return found

    return bool(shortest_path(start, end, neighbours))


def _cut_vertex(scene: Reconstruction, rival: Sim3Constraint, limits: CutVertexLimits) -> int | None:
    """Return the image about whose centre the rival only changes the scale, if there is one.

    Two parts that share one image agree with it at any scale, however strong their pairs with it are.
    """
    transform = rival.far_from_near
    if abs(np.log(transform.scale)) < DRIFT.stretch_per_step or angle_deg(transform.rotation) > limits.max_turn_deg:
        return None
    images = np.setdiff1d(scene.images(scene.model_of(rival.pairs[0][0])), rival.pairs[0])
    places = centres(scene.arrays.pose[images])
    offsets = np.linalg.norm(transform.points(places) - places, axis=1) / abs(transform.scale - 1)
    if not len(images) or offsets.min() > limits.max_offset * scene.depth(nearest := int(images[offsets.argmin()])):
        return None
    return nearest
