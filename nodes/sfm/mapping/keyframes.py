"""Select keyframes by the paper's hierarchy of registration, and demote the redundant images."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.mapping.options import KeyframeOptions
from covimap.nodes.sfm.scene.arrays import Arrays
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.tracks import in_keyframe

_UNREACHED = 2**30
_COVERING_KEYFRAMES = 3  # as in XRSfM
_MIN_SUPPORTED_SHARE = 0.25  # of its points: the share of inliers that registering takes
_DEPENDANTS = 8  # the most covisible keyframes, whose levels a demotion must leave alone; a bound on the work


def assign_level(scene: Reconstruction, image: int, options: KeyframeOptions) -> None:
    """Give the image level n + 1, where n is the lowest level that covers `level_points` of its points, or all."""
    levels = np.sort(_point_levels(scene.arrays, image, -1))[: options.level_points]
    scene.set_levels(image, levels[-1] + 1 if len(levels) else _UNREACHED)


def assign_levels(scene: Reconstruction, images: np.ndarray, start: Iterable[int], options: KeyframeOptions) -> None:
    """Assign levels to images that have joined a model, breadth first from those at `start`."""
    scene.set_levels(images, _UNREACHED)
    unranked = set(images.tolist())
    queue = deque(image for image in start if image in unranked)
    unranked -= set(queue)
    while queue:
        image = queue.popleft()
        assign_level(scene, image, options)
        onward = [other for other in scene.neighbours(image) if other in unranked]
        unranked -= set(onward)
        queue += onward


def demote_if_redundant(scene: Reconstruction, image: int, options: KeyframeOptions) -> bool:
    """Demote a keyframe if others cover most of its points and keep their levels without it. Return whether it was."""
    a = scene.arrays
    if not (options.enabled and a.keyframe[image] and a.level[image] > 0):
        return False
    if len(scene.keyframes(scene.model_of(image))) <= options.min_keyframes:
        return False
    # Tracked points never join the points of an earlier visit, so the described features are also tested alone.
    first, end = int(a.first[image]), int(a.end[image])
    counts = (coverage(a, first, last) for last in {end, scene.first_tracked(image)})
    if all(covered < max(options.min_covered_points, options.min_covered_share * total) for covered, total in counts):
        return False
    if any(image in loop for loop in scene.loops):
        return False
    others, _ = scene.covisible(image, stride=4)
    for other in others[a.level[others] > a.level[image]][:_DEPENDANTS]:
        present, absent = (np.sort(_point_levels(a, other, without))[: options.level_points] for without in (-1, image))
        if len(absent) < len(present) or (len(present) and absent[-1] > present[-1]):
            return False
    scene.set_keyframes([image], False)
    return True


def promote_uncovered(scene: Reconstruction, images: Iterable[int], options: KeyframeOptions) -> None:
    """Make a keyframe again of each image that later demotions or removals have left with too few covered points."""
    for image in map(int, images):
        if not scene.arrays.keyframe[image]:
            supported, total = len(_point_levels(scene.arrays, image, -1)), len(scene.observed(image))
            if not options.enabled or supported < max(options.level_points, _MIN_SUPPORTED_SHARE * total):
                scene.set_keyframes([image])


@kernel
def _point_levels(a: Arrays, image: int, without: int) -> np.ndarray:
    """Return the level of each point that two other keyframes see, which is the second lowest of their levels."""
    levels, count = np.empty(a.end[image] - a.first[image], np.int32), 0
    for feature in range(a.first[image], a.end[image]):
        lowest = second = _UNREACHED
        other = a.head[a.point[feature]] if a.point[feature] >= 0 else -1
        while in_keyframe(a, other):
            frame = a.image[other]
            if frame != image and frame != without:
                second = min(second, max(lowest, a.level[frame]))
                lowest = min(lowest, a.level[frame])
            other = a.sibling[other]
        if second < _UNREACHED:
            levels[count] = second
            count += 1
    return levels[:count]


@kernel
def coverage(a: Arrays, first: int, end: int) -> tuple[int, int]:
    """Count these features' points that `_COVERING_KEYFRAMES` other keyframes see, and those that at least one sees."""
    covered = total = 0
    for feature in range(first, end):
        other, seen = a.head[a.point[feature]] if a.point[feature] >= 0 else -1, 0
        while in_keyframe(a, other) and seen < _COVERING_KEYFRAMES:
            seen += other != feature
            other = a.sibling[other]
        covered += seen == _COVERING_KEYFRAMES
        total += seen > 0
    return covered, total
