"""Choose between two poses of an image that fit the same features, as duplicate structure offers them."""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.diagnostics.background_features import choose_place
from covimap.nodes.sfm.diagnostics.options import RIVALS
from covimap.nodes.sfm.geometry.estimators.absolute_pose import AbsolutePose, Correspondences
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.registration.localisation import localise
from covimap.nodes.sfm.mapping.workspace import Workspace


def choose_pose(space: Workspace, image: int, found: Correspondences, pose: AbsolutePose) -> AbsolutePose | None:
    """Return this pose, or the one that the pending image's other pairs give, or None if nothing tells them apart."""
    scene, limits = space.scene, space.options.registration
    neighbours = scene.neighbours(image, int(scene.point_models(found.points[:1])[0]))
    offered = {other: scene.arrays.point[scene.matches(image, other)[1]] for other in neighbours}
    counts = {other: np.count_nonzero(points >= 0) for other, points in offered.items()}

    def supporters(candidate: AbsolutePose) -> list[int]:
        fits = np.zeros(len(scene.arrays.xyz) + 1, bool)  # the last stands for "none"
        fits[found.points[candidate.inliers]] = True
        return [j for j, points in offered.items() if fits[points].sum() > limits.min_inlier_share * counts[j]]

    if not (own := supporters(pose)):
        return pose
    least = max(limits.sure_inliers, RIVALS.min_share * scene.inlier_count(image, neighbours[0]))
    if not (left := [other for other in neighbours if other not in own and counts[other] >= least]):
        return pose
    rows = np.flatnonzero(np.isin(found.points, offered[left[0]]))
    if (rival := localise(scene, image, found[rows], space.options)) is None:
        return pose
    rival = replace(rival, inliers=rows[rival.inliers])
    others = [other for other in supporters(rival) if other not in own]
    gap = Similarity.between(pose.cam_from_world, rival.cam_from_world, 1.0)
    if not others or space.diagnostics.could_be_drift(own[0], others[0], gap):
        return pose

    favours = []
    for candidate, behind in ((pose, own), (rival, others)):
        view, seen = space.diagnostics.features(image), found[candidate.inliers]
        view.points[seen.features - scene.arrays.first[image]] = seen.points
        xyz = scene.arrays.xyz[view.points]
        view = replace(view, cam_from_world=candidate.cam_from_world, intrinsics=candidate.intrinsics, xyz=xyz)
        favours.append(space.background_features.favour({image: view}, [(image, other) for other in behind]))
    inliers = [scene.inlier_count(image, own[0]), scene.inlier_count(image, others[0])]
    features = [found.features[pose.inliers], found.features[rival.inliers]]
    chosen = choose_place(favours, inliers, features, RIVALS.same_features)
    return None if chosen is None else (pose, rival)[chosen]
