"""Remove an image's camera-fixed features (an overlay, a bonnet) and a turntable's static background.

Both are found by comparing the image with reference images: earlier ones of the same camera.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.features import static_background
from covimap.nodes.sfm.features.motion_clusters import (
    FIT_PX,
    MIN_CLUSTER_SIZE,
    MotionMatches,
    apply_affine,
    camera_fixed_clusters,
    count_within,
    near,
    pairs_within,
)
from covimap.nodes.sfm.features.static_background import CLOSE, MARGIN, SWAY, StaticBackground, in_the_middle, surrounds
from covimap.protocol.messages import Features, Keypoints
from covimap.protocol.tables import Photo, Withheld

_LATEST = 4  # images of a camera that a new one is compared with
_BACKGROUND_PX = 5.0  # by which a static background may miss one homography
_MIN_CLOSE_MATCHES = 4  # a true match has so many others within `CLOSE`
_MIN_COSINE = 0.9  # between two descriptors at the same position
_STRICT_MIN_COSINE = 0.93  # the same, where the position is known only roughly
_MAX_RATIO = 0.8
_SAMPLE, _LARGE_SAMPLE = 400, 1200  # of the best features; the second once some have kept their position
_BACKGROUND_SAMPLE = 700  # once a static background is suspected

_Sample = tuple[np.ndarray, np.ndarray]  # positions and descriptors


class SplitFeatures(NamedTuple):
    """An image's features, split into those of the scene and those that are withheld from matching."""

    scene: Features
    withheld: Withheld


def split_features(
    features: Features, photo: Photo, references: Sequence[SplitFeatures], tracked: np.ndarray | None = None
) -> SplitFeatures:
    """Split off the features that are camera-fixed or lie in a static background.

    `references` come latest first. `tracked` (n, 2) holds the pixels that a frame's tracker found to be camera-fixed.
    """
    xy, diagonal = features.keypoints.xy, float(np.hypot(photo.width, photo.height))
    credit = np.zeros(len(xy), np.uint8)
    withheld = np.zeros(len(xy), bool) if tracked is None else near(xy, tracked, MARGIN * diagonal)
    has_background = False
    for age, reference in enumerate(references if len(xy) else ()):
        thorough = age == 0 and (photo.frame is None or tracked is not None or bool(reference.withheld.credit.any()))
        for rows, earned, background_rows in _find_clusters(features, reference, withheld, diagonal, thorough=thorough):
            np.maximum.at(credit, rows, earned)
            withheld |= near(xy, xy[rows], MARGIN * diagonal)
            if age == 0:  # an older reference image shares less of the object
                withheld[background_rows] = True
                has_background |= len(background_rows) > 0
    if photo.frame is None and not has_background:  # photos may come in any order
        withheld |= _static_background(features, references, (photo.width, photo.height))
    keypoints, descriptors, kept = features.keypoints, features.descriptors, ~withheld
    scene = Features(Keypoints(xy[kept], keypoints.noise[kept], keypoints.colours[kept]), descriptors[kept])
    return SplitFeatures(scene, Withheld(xy[withheld], descriptors[withheld], credit[withheld]))


def references_to_keep(references: Sequence[SplitFeatures], photo: Photo) -> list[int]:
    """Return the indices of the references to keep: the latest few, and the last one with camera-fixed features."""
    marked = [row for row, reference in enumerate(references) if reference.withheld.credit.any()]
    latest = _LATEST if marked or photo.frame is None else 1  # a tracker has seen what lies between frames
    return sorted({*range(len(references))[:latest], *marked[:1]})


def _find_clusters(
    features: Features, reference: SplitFeatures, settled: np.ndarray, diagonal: float, *, thorough: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield for each camera-fixed cluster its features' rows, their credit, and the rows of the background round it.

    Unless `thorough`, the search is skipped if few features but the `settled` (n,) bool have kept their position.
    """
    (scene, withheld), pixel = reference, float(features.keypoints.noise.min())
    xy, descriptors, noise = features.keypoints.xy / pixel, features.descriptors, features.keypoints.noise / pixel
    old_xy, old_descriptors = _best_features(reference)
    old_xy = old_xy / pixel
    old_credit = np.pad(withheld.credit, (0, len(scene.descriptors)))
    known = old_credit > 0

    rows, old_rows = _match_in_place(xy, descriptors, old_xy, old_descriptors, 2 * FIT_PX)
    exact = np.abs(xy[rows] - old_xy[old_rows]).max(axis=1) < FIT_PX / 2 * noise[rows]
    if not thorough and np.count_nonzero(exact & ~settled[rows]) < MIN_CLUSTER_SIZE:
        return
    count = _LARGE_SAMPLE if exact.sum() >= 4 * MIN_CLUSTER_SIZE or known.any() else _SAMPLE
    others, old = np.delete(np.arange(len(xy)), rows)[:count], np.delete(np.arange(len(old_xy)), old_rows)
    kept = old >= len(withheld.xy)
    old_others = np.concatenate([old[group][:count] for group in (known[old], ~known[old] & ~kept, kept)])
    here, there = _match_anywhere(descriptors[others], old_descriptors[old_others])
    rows, old_rows = np.concatenate([rows, others[here]]), np.concatenate([old_rows, old_others[there]])
    once = np.unique(xy[rows], axis=0, return_index=True)[1]  # a feature with two orientations is described twice
    rows, old_rows = rows[once], old_rows[once]

    matches = MotionMatches(old_xy[old_rows], xy[rows], noise[rows], old_credit[old_rows])
    for cluster in camera_fixed_clusters(matches, xy, diagonal / pixel):
        members, expected = cluster.credit > 0, apply_affine(old_xy, cluster.motion)
        alike = _match_in_place(xy, descriptors, expected, old_descriptors, 2 * FIT_PX)[0]  # beyond the sample
        more = alike[near(xy[alike], matches.after[members], MARGIN * diagonal / pixel)]
        background_rows = _background_round_object(xy, matches, cluster.credit, diagonal / pixel)
        yield np.concatenate([rows[members], more]), np.pad(cluster.credit[members], (0, len(more))), background_rows


def _static_background(features: Features, references: Sequence[SplitFeatures], size: tuple[int, int]) -> np.ndarray:
    """Return which features (n,) bool lie in a static background that two or more reference images show too."""
    xy, descriptors = features.keypoints.xy, features.descriptors
    nothing, known = np.zeros(len(xy), bool), any(surrounds(reference.withheld.xy, size) for reference in references)
    if len(references) < 2:
        return nothing
    small_sample = xy[:_SAMPLE], descriptors[:_SAMPLE]
    if not (known or _background_between(_best_features(references[0], _SAMPLE), small_sample, size)):
        return nothing
    sample = xy[:_BACKGROUND_SAMPLE], descriptors[:_BACKGROUND_SAMPLE]
    backgrounds = (_background_between(_best_features(other, _BACKGROUND_SAMPLE), sample, size) for other in references)
    found = [(other, background) for other, background in zip(references, backgrounds, strict=True) if background]
    # A passer-by changes the middle of a resting camera's image too, but then the references agree with each other.
    samples = (_best_features(reference, _BACKGROUND_SAMPLE) for reference, _ in found)
    if len(found) < 2 or not (known or any(_background_between(*pair, size) for pair in pairwise(samples))):
        return nothing
    outer, radius, alike = np.flatnonzero(~in_the_middle(xy, size)), SWAY * float(np.hypot(*size)), []
    for reference, background in found:
        old_xy, old_descriptors = _best_features(reference)
        expected = apply_affine(old_xy, background.motion)
        rows, _ = _match_in_place(xy[outer], descriptors[outer], expected, old_descriptors, radius, _STRICT_MIN_COSINE)
        alike.append(xy[outer[rows]])
    matched = np.concatenate([background.matched for _, background in found])
    return static_background.in_background(xy, matched, np.concatenate(alike), size)


def _background_between(before: _Sample, after: _Sample, size: tuple[int, int]) -> StaticBackground | None:
    (old_xy, old_descriptors), (xy, descriptors) = before, after
    here, there = _match_anywhere(descriptors, old_descriptors)
    return static_background.find_background(old_xy[there], xy[here], xy, size)


def _best_features(reference: SplitFeatures, count: int | None = None) -> _Sample:
    """Return the best `count` of the image's withheld features, followed by as many of its scene features."""
    scene, withheld = reference
    xy = np.concatenate([withheld.xy[:count], scene.keypoints.xy[:count]])
    return xy, np.concatenate([withheld.descriptors[:count], scene.descriptors[:count]])


def _background_round_object(xy: np.ndarray, matches: MotionMatches, credit: np.ndarray, diagonal: float) -> np.ndarray:
    """Return the rows of the features that are much nearer to the cluster than to an object that it surrounds.

    A background is blurred, and shows parallax when the camera is held by hand, so few of its features are members.
    """
    nothing, after = np.zeros(0, int), matches.after
    background = members = credit > 0
    for _ in range(3):
        warp, _ = cv2.findHomography(matches.before[background], after[background])
        if warp is None:
            return nothing
        misfit = np.linalg.norm(cv2.perspectiveTransform(matches.before[None], warp)[0] - after, axis=1)
        background = members | (misfit < _BACKGROUND_PX)
    others = after[misfit > 2 * _BACKGROUND_PX]
    foreground = others[count_within(others, others, CLOSE * diagonal) > _MIN_CLOSE_MATCHES]
    if len(foreground) < 4 * MIN_CLUSTER_SIZE or (after[members].std(axis=0) < foreground.std(axis=0)).any():
        return nothing
    sure = after[credit >= np.median(credit[members])]  # parts of the object may move like the background once
    to_background = cv2.batchDistance(xy, sure, cv2.CV_32F, K=1)[0][:, 0]
    to_foreground = cv2.batchDistance(xy, foreground, cv2.CV_32F, K=1)[0][:, 0]
    return np.flatnonzero(2 * to_background < to_foreground)


def _match_in_place(
    xy: np.ndarray,
    descriptors: np.ndarray,
    old_xy: np.ndarray,
    old_descriptors: np.ndarray,
    radius: float,
    min_cosine: float = _MIN_COSINE,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the pairs of features that lie within `radius` and have similar descriptors."""
    rows, old_rows = pairs_within(xy, old_xy, radius)
    alike = np.einsum("ij,ij->i", _unit(descriptors[rows]), _unit(old_descriptors[old_rows])) > min_cosine
    return rows[alike], old_rows[alike]


def _match_anywhere(descriptors: np.ndarray, old_descriptors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the descriptors that match by the ratio test and the mutual check."""
    if min(len(descriptors), len(old_descriptors)) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    cosines, rows = _unit(descriptors) @ _unit(old_descriptors).T, np.arange(len(descriptors))
    nearest = cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    mutual = best >= cosines.max(axis=0)[nearest]
    cosines[rows, nearest] = -1
    passed = mutual & (1 - best < _MAX_RATIO**2 * (1 - cosines.max(axis=1)))
    return rows[passed], nearest[passed]


def _unit(descriptors: np.ndarray) -> np.ndarray:
    rows = descriptors.astype(np.float32)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows) + 1e-6)[:, None]
