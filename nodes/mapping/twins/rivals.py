"""Choose between two places that fit the same features: for an image, or for a model."""

from dataclasses import replace

import numpy as np

from covimap.nodes.geometry.estimators.absolute_pose import AbsolutePose, Correspondences
from covimap.nodes.geometry.transforms import Similarity
from covimap.nodes.mapping.loops.correction import could_be_drift
from covimap.nodes.mapping.loops.link import Link, estimate_link
from covimap.nodes.mapping.loops.merging import STRONGER
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.options import MappingOptions
from covimap.nodes.mapping.registration.localisation import localise
from covimap.nodes.mapping.twins.witness import MIN_SUPPORT, RIVAL_SHARE, Witness

_SAME_PLACE = 0.25  # of an image's depth; two links that put it nearer together differ by their errors
_SAME_FEATURES = 0.5  # of those that fit the weaker place


def choose_pose(
    scene: Scene, witness: Witness, image: int, found: Correspondences, pose: AbsolutePose, options: MappingOptions
) -> AbsolutePose | None:
    """This pose, or the one that other pairs of the pending image give. None if nothing tells them apart."""
    partners = scene.partners(image, int(scene.point_models(found.points[:1])[0]))
    offered = {other: scene.arrays.point[scene.matches(image, other)[1]] for other in partners}

    def behind(candidate: AbsolutePose) -> list[int]:
        fits = np.zeros(len(scene.arrays.xyz) + 1, bool)  # the last stands for "none"
        fits[found.points[candidate.inliers]] = True
        share = options.registration.min_inlier_share
        return [j for j, points in offered.items() if fits[points].sum() > share * np.count_nonzero(points >= 0)]

    if not (own := behind(pose)):
        return pose
    least = max(options.registration.sure_inliers, RIVAL_SHARE * scene.strength(image, partners[0]))
    left = [other for other in partners if other not in own and np.count_nonzero(offered[other] >= 0) >= least]
    if not left:
        return pose
    rows = np.flatnonzero(np.isin(found.points, offered[left[0]]))
    if (rival := localise(scene, image, found[rows], options)) is None:
        return pose
    rival = replace(rival, inliers=rows[rival.inliers])
    if not (others := [other for other in behind(rival) if other not in own]):
        return pose
    gap = Similarity.between(pose.cam_from_world, rival.cam_from_world, 1.0)
    if could_be_drift(scene, Link(gap, [(own[0], others[0])], rows[:0], rows[:0]), options.loops):
        return pose

    favours = []
    for candidate, supporters in ((pose, own), (rival, others)):
        view, seen = witness.view(image), found[candidate.inliers]
        view.points[seen.features - scene.arrays.first[image]] = seen.points
        view = replace(
            view, cam_from_world=candidate.cam_from_world, lens=candidate.lens, xyz=scene.arrays.xyz[view.points]
        )
        favours.append(witness.favour({image: view}, [(image, other) for other in supporters]))
    strengths = scene.strength(image, own[0]), scene.strength(image, others[0])
    chosen = _choose(favours, strengths, found.features[pose.inliers], found.features[rival.inliers])
    return None if chosen is None else (pose, rival)[chosen]


def choose_link(
    scene: Scene, witness: Witness, link: Link, pairs: list[tuple[int, int]], options: MappingOptions
) -> Link | None:
    """This link between two models, or the one that the other `pairs` give. None if nothing tells them apart."""
    strength = scene.strength(*link.pairs[0])
    least = max(options.registration.sure_inliers, RIVAL_SHARE * strength)
    left = [pair for pair in pairs if pair not in link.pairs and scene.strength(*pair) >= least]
    if not left or (rival := estimate_link(scene, left, options)) is None or rival.inliers < least:
        return link
    near = link.pairs[0][0]
    gap = link.far_from_near.points(scene.centre(near)) - rival.far_from_near.points(scene.centre(near))
    if np.linalg.norm(gap) < _SAME_PLACE * link.far_from_near.scale * scene.depth(near):
        return link
    favours = [witness.favour(witness.moved(one.pairs, one.far_from_near), one.pairs) for one in (link, rival)]
    # Either model may be the one that has both twins.
    first, second = (np.concatenate([one.near, one.far]) for one in (link, rival))
    drifted = _span_drift(scene, link, rival, options) or _span_drift(scene, link.reversed(), rival.reversed(), options)
    strengths = strength, scene.strength(*rival.pairs[0])
    chosen = _choose(favours, strengths, first, second, _SAME_FEATURES / 2 if drifted else 0.0)
    return None if chosen is None else (link, rival)[chosen]


def _span_drift(scene: Scene, link: Link, rival: Link, options: MappingOptions) -> bool:
    """Whether both may be true, and differ by what the far model has drifted between them."""
    pose, one, other = scene.arrays.pose[link.pairs[0][0]], link.far_from_near, rival.far_from_near
    gap = Similarity.between(one.poses(pose), other.poses(pose), other.scale / one.scale)
    return could_be_drift(
        scene, replace(link, far_from_near=gap, pairs=[(link.pairs[0][1], rival.pairs[0][1])]), options.loops
    )


def _choose(
    favours: list[int], strengths: tuple[int, int], first: np.ndarray, second: np.ndarray, same: float = _SAME_FEATURES
) -> int | None:
    """By the rest of the picture, else by the best pair of each. Places that other features fit are not twins."""
    if abs(favours[0] - favours[1]) >= MIN_SUPPORT:
        return int(favours[1] > favours[0])
    if max(strengths) >= STRONGER * min(strengths):
        return int(strengths[1] > strengths[0])
    return (
        None if len(np.intersect1d(first, second)) >= same * min(len(np.unique(first)), len(np.unique(second))) else 0
    )
