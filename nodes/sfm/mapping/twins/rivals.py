"""Choose between two places that fit the same features: for an image, or for a model."""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.geometry.estimators.absolute_pose import AbsolutePose, Correspondences
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.loops.correction import could_be_drift
from covimap.nodes.sfm.mapping.loops.link import Sim3Constraint, estimate_constraint
from covimap.nodes.sfm.mapping.loops.merging import STRONGER
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.localisation import localise
from covimap.nodes.sfm.mapping.twins.witness import MIN_SUPPORT, RIVAL_SHARE, Witness
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_SAME_PLACE = 0.25  # of an image's depth; two links that put it nearer together differ by their errors
_SAME_FEATURES = 0.5  # of those that fit the weaker place


def choose_pose(
    scene: Reconstruction,
    witness: Witness,
    image: int,
    found: Correspondences,
    pose: AbsolutePose,
    options: MappingOptions,
) -> AbsolutePose | None:
    """This pose, or the one that other pairs of the pending image give. None if nothing tells them apart."""
    neighbours = scene.neighbours(image, int(scene.point_models(found.points[:1])[0]))
    offered = {other: scene.arrays.point[scene.matches(image, other)[1]] for other in neighbours}

    def behind(candidate: AbsolutePose) -> list[int]:
        fits = np.zeros(len(scene.arrays.xyz) + 1, bool)  # the last stands for "none"
        fits[found.points[candidate.inliers]] = True
        share = options.registration.min_inlier_share
        return [j for j, points in offered.items() if fits[points].sum() > share * np.count_nonzero(points >= 0)]

    if not (own := behind(pose)):
        return pose
    least = max(options.registration.sure_inliers, RIVAL_SHARE * scene.inlier_count(image, neighbours[0]))
    left = [other for other in neighbours if other not in own and np.count_nonzero(offered[other] >= 0) >= least]
    if not left:
        return pose
    rows = np.flatnonzero(np.isin(found.points, offered[left[0]]))
    if (rival := localise(scene, image, found[rows], options)) is None:
        return pose
    rival = replace(rival, inliers=rows[rival.inliers])
    if not (others := [other for other in behind(rival) if other not in own]):
        return pose
    gap = Similarity.between(pose.cam_from_world, rival.cam_from_world, 1.0)
    if could_be_drift(scene, Sim3Constraint(gap, [(own[0], others[0])], rows[:0], rows[:0]), options.loops):
        return pose

    favours = []
    for candidate, supporters in ((pose, own), (rival, others)):
        view, seen = witness.view(image), found[candidate.inliers]
        view.points[seen.features - scene.arrays.first[image]] = seen.points
        view = replace(
            view,
            cam_from_world=candidate.cam_from_world,
            intrinsics=candidate.intrinsics,
            xyz=scene.arrays.xyz[view.points],
        )
        favours.append(witness.favour({image: view}, [(image, other) for other in supporters]))
    inlier_counts = scene.inlier_count(image, own[0]), scene.inlier_count(image, others[0])
    chosen = _choose(favours, inlier_counts, found.features[pose.inliers], found.features[rival.inliers])
    return None if chosen is None else (pose, rival)[chosen]


def choose_link(
    scene: Reconstruction, witness: Witness, link: Sim3Constraint, pairs: list[tuple[int, int]], options: MappingOptions
) -> Sim3Constraint | None:
    """This link between two models, or the one that the other `pairs` give. None if nothing tells them apart."""
    inlier_count = scene.inlier_count(*link.pairs[0])
    least = max(options.registration.sure_inliers, RIVAL_SHARE * inlier_count)
    left = [pair for pair in pairs if pair not in link.pairs and scene.inlier_count(*pair) >= least]
    if not left or (rival := estimate_constraint(scene, left, options)) is None or rival.inliers < least:
        return link
    near = link.pairs[0][0]
    gap = link.far_from_near.points(scene.centre(near)) - rival.far_from_near.points(scene.centre(near))
    if np.linalg.norm(gap) < _SAME_PLACE * link.far_from_near.scale * scene.depth(near):
        return link
    favours = [witness.favour(witness.moved(one.pairs, one.far_from_near), one.pairs) for one in (link, rival)]
    # Either model may be the one that has both twins.
    first, second = (np.concatenate([one.near, one.far]) for one in (link, rival))
    drifted = _span_drift(scene, link, rival, options) or _span_drift(scene, link.reversed(), rival.reversed(), options)
    inlier_counts = inlier_count, scene.inlier_count(*rival.pairs[0])
    chosen = _choose(favours, inlier_counts, first, second, _SAME_FEATURES / 2 if drifted else 0.0)
    return None if chosen is None else (link, rival)[chosen]


def _span_drift(scene: Reconstruction, link: Sim3Constraint, rival: Sim3Constraint, options: MappingOptions) -> bool:
    """Whether both may be true, and differ by what the far model has drifted between them."""
    pose, one, other = scene.arrays.pose[link.pairs[0][0]], link.far_from_near, rival.far_from_near
    gap = Similarity.between(one.poses(pose), other.poses(pose), other.scale / one.scale)
    return could_be_drift(
        scene, replace(link, far_from_near=gap, pairs=[(link.pairs[0][1], rival.pairs[0][1])]), options.loops
    )


def _choose(
    favours: list[int],
    inlier_counts: tuple[int, int],
    first: np.ndarray,
    second: np.ndarray,
    same: float = _SAME_FEATURES,
) -> int | None:
    """By the rest of the picture, else by the best pair of each. Places that other features fit are not twins."""
    if abs(favours[0] - favours[1]) >= MIN_SUPPORT:
        return int(favours[1] > favours[0])
    if max(inlier_counts) >= STRONGER * min(inlier_counts):
        return int(inlier_counts[1] > inlier_counts[0])
    return (
        None if len(np.intersect1d(first, second)) >= same * min(len(np.unique(first)), len(np.unique(second))) else 0
    )
