"""An image's first lens, and how far to trust the one that it has."""

from itertools import combinations

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.adjustment.pose import FocalPrior
from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, FOCAL
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics, to_camera, with_focal
from covimap.nodes.sfm.geometry.cameras.projection import bearings
from covimap.nodes.sfm.geometry.estimators.focal_length import (
    USUAL_FOCAL,
    calibrate_view_graph,
    focal_costs,
    informative_fundamental,
    plausible_focals,
    usual_focal,
)
from covimap.nodes.sfm.geometry.estimators.relative_pose import estimate_relative_poses
from covimap.nodes.sfm.geometry.estimators.resection import Focal
from covimap.nodes.sfm.mapping.calibration.adoption import give_own_camera, with_own_params
from covimap.nodes.sfm.mapping.calibration.groups import Group
from covimap.nodes.sfm.mapping.calibration.sharing import starts_alone
from covimap.nodes.sfm.scene.calibration import explained
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import FISHEYE, PANORAMA

_FOCAL_SAMPLES = 150  # 2% apart
_FOCAL_IMAGES, _FOCAL_PAIRS = 4, 12  # bounds on the work
_FISHEYE_FOCALS = (0.25, 0.32, 0.4, 0.5, 0.63, 0.8)  # times the longer side: from 230 down to 72 degrees
_KNOWN_SPREAD = 0.05  # of the logarithm of a focal length that EXIF or a model gives
_ERROR_PX = 1.0  # tight, so that a wrong lens loses matches
_READING_MARGIN = 0.01  # of a pair's cost, by which a less likely reading of EXIF must win; a tenth of its range
_PANORAMA_MARGIN = 1.15  # of the inliers; counts of a few hundred differ by half of that by chance


def focal_knowledge(scene: Reconstruction, image: int) -> Focal:
    calibration = scene.calibration(image)
    if image not in scene.pending or calibration.source == "given" or calibration.camera.model == PANORAMA:
        return Focal.KNOWN
    if starts_alone(scene, image):
        return Focal.UNKNOWN
    if not _is_calibrated(scene, image):
        return Focal.NOMINAL if calibration.source == "exif" else Focal.UNKNOWN
    if calibration.undivided:
        return Focal.KNOWN
    if "focal" in calibration.own:
        return Focal.OWN
    # Photos share a camera for no better reason than their size, or than EXIF, which an edit outdates.
    return Focal.SHARED if calibration.source == "exif" or not Group.of_camera(calibration).device else Focal.KNOWN


def likely_intrinsics(scene: Reconstruction, image: int) -> np.ndarray:
    """Return the intrinsics that an image's registration starts from.

    Where each image of one camera has parameters of its own, they are those of the image that it matches best.
    """
    a, known = scene.arrays, scene.calibration(image)
    if starts_alone(scene, image):
        usual = plain_intrinsics(
            known.camera.model, USUAL_FOCAL * max(known.width, known.height), *a.size[a.camera[image]]
        )
        return with_own_params(scene.intrinsics(image), replace(known, alone=True, own=("focal",)), usual)
    if image in scene.pending and known.own:
        for other in scene.neighbours(image):
            if other not in scene.pending and a.group[a.camera[other]] == a.group[a.camera[image]]:
                return scene.intrinsics(other).copy()
    return scene.intrinsics(image).copy()


def _is_calibrated(scene: Reconstruction, image: int) -> bool:
    """Return whether the image's group has been adjusted with other images."""
    a = scene.arrays
    return bool((a.group[a.camera[a.model >= 0]] == a.group[a.camera[image]]).any())


def adopt_intrinsics(scene: Reconstruction, image: int, intrinsics: np.ndarray) -> None:
    """Before an image registers with this lens: it is its group's first, or else its own as far as it differs."""
    calibration, group = scene.calibration(image), scene.arrays.group[scene.arrays.camera[image]]
    other_focal = bool(intrinsics[FOCAL] != scene.intrinsics(image)[FOCAL])
    if starts_alone(scene, image):
        give_own_camera(scene, image, tuple(sorted({*calibration.own, "focal"})), intrinsics)
    elif other_focal and not _is_calibrated(scene, image):
        head = scene.calibrations[group]
        if head.source != "exif":
            head = replace(head, source="geometry", prior_focal_px=float(intrinsics[FOCAL]))
        scene.set_camera(group, head, intrinsics)
        scene.assign_camera(image, group)
    elif own := {*calibration.own, *["focal"] * other_focal}:
        give_own_camera(scene, image, tuple(sorted(own)), intrinsics)
    _follow_nearest_reading(scene, group)


def _follow_nearest_reading(scene: Reconstruction, group: int) -> None:
    """Centre the group's prior on the reading of EXIF that is nearest to its focal length as adjusted so far.

    The prior is then a max-mixture (Olson and Agarwal 2013): the matches choose the reading, and where they say
    nothing the likeliest stays.
    """
    a, head = scene.arrays, scene.calibrations[group]
    if not head.focal_readings_px:
        return
    nearest = min(head.focal_readings_px, key=lambda reading: abs(np.log(reading / a.intrinsics[group, FOCAL])))
    if nearest != head.prior_focal_px:
        for camera in np.flatnonzero(a.group[: len(scene.calibrations)] == group).tolist():
            scene.set_camera(camera, replace(scene.calibrations[camera], prior_focal_px=nearest), a.intrinsics[camera])


def estimate_intrinsics(scene: Reconstruction, image: int, seed: int) -> None:
    """Give a camera that no model has yet the lens that its pairs' epipolar geometry asks for."""
    if focal_knowledge(scene, image) not in (Focal.UNKNOWN, Focal.NOMINAL):
        return
    if starts_alone(scene, image):
        adopt_intrinsics(scene, image, with_focal(likely_intrinsics(scene, image), _own_focal(scene, image, seed)))
        return
    a, camera, known = scene.arrays, scene.arrays.camera[image], scene.calibration(image)
    nearby = [image, *(other for other in scene.neighbours(image) if a.camera[other] == camera)][:_FOCAL_IMAGES]
    pairs = list({(max(i, j), min(i, j)): (i, j) for i in nearby for j in scene.neighbours(i)[:_FOCAL_IMAGES]}.values())
    alike = [pair for pair in pairs if a.camera[pair[1]] == camera][:_FOCAL_IMAGES]
    if known.source != "exif" and known.camera.model == FISHEYE and alike:
        lenses = [with_focal(scene.intrinsics(image), factor * a.size[camera].max()) for factor in _FISHEYE_FOCALS]
        adopt_intrinsics(scene, image, max(lenses, key=lambda intrinsics: _inliers(scene, alike, intrinsics, seed)))
    elif known.source != "exif":
        adopt_intrinsics(
            scene, image, with_focal(scene.intrinsics(image), _best_focal(scene, image, pairs[:_FOCAL_PAIRS], seed))
        )
    elif known.focal_readings_px and known.camera.model != FISHEYE:
        costs = _epipolar_costs(scene, image, pairs[:_FOCAL_PAIRS], np.array(known.focal_readings_px), seed)
        costs[1:] += _READING_MARGIN * len(pairs[:_FOCAL_PAIRS])
        adopt_intrinsics(scene, image, with_focal(scene.intrinsics(image), known.focal_readings_px[np.argmin(costs)]))
    if known.width == 2 * known.height and not (known.named or Group.of_camera(known).portrait):
        panorama = plain_intrinsics(PANORAMA, 0, known.width, known.height)
        if _inliers(scene, alike, panorama, seed) > _PANORAMA_MARGIN * _inliers(
            scene, alike, scene.intrinsics(image), seed
        ):
            scene.set_camera(
                camera, explained(replace(known, camera=to_camera(panorama, PANORAMA), extras=())), panorama
            )


def _own_focal(scene: Reconstruction, image: int, seed: int) -> float:
    """Estimate a stranger's focal length together with those of its best neighbours, from the pairs among them all."""
    a, images = scene.arrays, [image, *scene.neighbours(image)[:_FOCAL_IMAGES]]
    pairs, fundamentals = [], []
    for (i, first), (j, second) in combinations(enumerate(images), 2):
        if second not in scene.pairs[first]:
            continue
        if (found := informative_fundamental(*_centred_matches(scene, first, second), seed)) is not None:
            pairs.append((i, j))
            fundamentals.append(found)
    priors = [
        usual_focal(a.size[a.camera[other]].max())
        if focal_knowledge(scene, other) is Focal.UNKNOWN
        else FocalPrior(scene.intrinsics(other)[FOCAL], _KNOWN_SPREAD)
        for other in images
    ]
    return float(calibrate_view_graph(np.reshape(pairs, (-1, 2)), np.array(fundamentals), priors)[0])


def _centred_matches(scene: Reconstruction, first: int, second: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a pair's matched pixels (n, 2), counted from each principal point, and their noise in pixels."""
    a, (f, g) = scene.arrays, scene.matches(first, second)
    centred = a.xy[f] - scene.intrinsics(first)[[CX, CY]], a.xy[g] - scene.intrinsics(second)[[CX, CY]]
    return *centred, 1 / float(np.median(a.weight[f]))


def _best_focal(scene: Reconstruction, image: int, pairs: list[tuple[int, int]], seed: int) -> float:
    side = scene.arrays.size[scene.arrays.camera[image]].max()
    focals = plausible_focals(side, _FOCAL_SAMPLES)
    cost = 0.01 * np.log(focals / (USUAL_FOCAL * side)) ** 2  # decides where the motion does not
    return float(focals[np.argmin(cost + _epipolar_costs(scene, image, pairs, focals, seed))])


def _epipolar_costs(
    scene: Reconstruction, image: int, pairs: list[tuple[int, int]], focals: np.ndarray, seed: int
) -> np.ndarray:
    """Return how badly the pairs' fundamental matrices fit each of the `focals` (n,) for the image's camera."""
    a, camera, cost = scene.arrays, scene.arrays.camera[image], np.zeros(len(focals))
    for first, second in pairs:
        shared = a.camera[second] == camera
        if shared or scene.calibration(second).source != "guess":
            others = focals if shared else np.full_like(focals, scene.intrinsics(second)[FOCAL])
            here, there, noise_px = _centred_matches(scene, first, second)
            cost += focal_costs(here, there, focals, others, noise_px, seed)
    return cost


def _inliers(scene: Reconstruction, pairs: list[tuple[int, int]], intrinsics: np.ndarray, seed: int) -> int:
    """Of the pairs' best relative poses, if both images have this lens."""
    a, total = scene.arrays, 0
    for pair in pairs:
        f, g = scene.matches(*pair)
        max_error = _ERROR_PX / intrinsics[FOCAL] / float(np.median(a.weight[f]))
        poses = estimate_relative_poses(bearings(intrinsics, a.xy[f]), bearings(intrinsics, a.xy[g]), max_error, seed)
        total += len(poses[0].angles_deg) if poses else 0
    return total
