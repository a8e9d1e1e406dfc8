"""Compare the mapper's result with a bundle adjustment of the same matches that starts from the true poses."""

import time
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np
from msgspec.structs import replace

from covimap.launch.schema import Launch
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.adjustment.refinement import refine
from covimap.nodes.sfm.mapping.calibration.focal import adopt_intrinsics
from covimap.nodes.sfm.mapping.options import MappingOptions, ReviewOptions
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.nodes.sfm.mapping.streams.in_memory import FramesInMemory
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.tools.bench.excerpts.cutting import Excerpt, Footage
from covimap.tools.bench.replay import Collected, Matching, map_all
from covimap.tools.bench.running import require_no_failures
from covimap.tools.evaluation import position_rmse

_FAILING_RATIO = 3.0
_WHOLE_SHARE = 0.9  # of the images that the matches can hold together
_LOOSE_PX = (24.0, 8.0)  # the true poses have reprojection errors of up to that size
_MIN_IMAGES = 4  # a similarity absorbs nearly any error of three


@dataclass(frozen=True)
class Outcome:
    """`posed` of the `possible` images are in the largest model. Both errors are of those, in metres."""

    excerpt: Excerpt
    posed: int
    possible: int
    error: float
    reference_error: float
    focal_ratio: float
    seconds: float

    @property
    def failure(self) -> str:
        if self.possible < _MIN_IMAGES:
            return ""
        if self.posed >= _MIN_IMAGES and self.error > _FAILING_RATIO * self.reference_error:
            return "bent, with a wrong focal length" if abs(np.log(self.focal_ratio)) > 0.1 else "bent"
        return "split" if self.posed < _WHOLE_SHARE * self.possible else ""


def judge(source: Footage, excerpt: Excerpt, *, review: bool = True) -> Outcome:
    images, matching = source.matched(excerpt)
    options, by_name = Launch().seeded(excerpt.seed, repeatable=True).mapping, source.dataset.truth()
    truth = np.array([by_name[PurePosixPath(photo.name).stem] for photo in images.photos])
    started = time.process_time()
    ours = map_all(images, matching, replace(options, review=ReviewOptions(enabled=review))).scene
    seconds = time.process_time() - started
    reference = from_truth(images, matching, truth, source.focal_px, options)
    possible = rigid_part(reference, options.registration.min_inliers)
    posed = max((np.intersect1d(ours.images(model), possible) for model in ours.models), key=len, default=possible[:0])
    if len(posed) < _MIN_IMAGES:
        return Outcome(excerpt, len(posed), len(possible), np.nan, np.nan, np.nan, seconds)
    errors = (position_rmse(centres(scene.arrays.pose[posed]), centres(truth[posed])) for scene in (ours, reference))
    focal_ratio = ours.intrinsics(posed[0])[FOCAL] / reference.intrinsics(posed[0])[FOCAL]
    return Outcome(excerpt, len(posed), len(possible), next(errors), next(errors), focal_ratio, seconds)


def from_truth(
    images: Collected, matching: Matching, truth: np.ndarray, focal_px: float, options: MappingOptions
) -> Reconstruction:
    """Adjust the poses and the focal length, starting from their true values."""
    pipeline = Pipeline(options, FramesInMemory(list(images.frames.values())))
    scene, adjuster = pipeline.mapper.scene, pipeline.mapper.adjuster
    for image, (photo, pairs) in enumerate(zip(images.photos, matching.steps, strict=True)):
        pipeline.add(image, photo, images.features[image].keypoints, images.frames.get(photo.name))
        pipeline.mapper.add_pairs(pipeline.with_tracked({(i, j): matches for i, j, matches in pairs}, [image]))
    if images.photos[0].camera is None:
        adopt_intrinsics(scene, 0, with_focal(scene.intrinsics(0), focal_px))
    model = scene.new_model()
    for image, pose in enumerate(truth):
        scene.register(image, model, pose)
    for limit_px in (*_LOOSE_PX, options.triangulation.max_error_px):
        triangulate(scene, range(len(truth)), replace(options.triangulation, max_error_px=limit_px))
        adjuster.adjust(model, loss_scale_px=limit_px / 4)
    for _ in refine(scene, model, None, adjuster, options):
        pipeline.mapper.background.collect(wait=True)
    require_no_failures(pipeline.mapper.containment.failures.values())
    return scene


def rigid_part(scene: Reconstruction, min_points: int) -> np.ndarray:
    """Return the largest set of images that a pair grows into, if each must see `min_points` that two others see."""
    seen = {image: scene.arrays.point[scene.observed(image)] for image in scene.pairs}
    best: set[int] = set()
    for first in seen:
        if first in best or not len(others := scene.covisible(first)[0]):
            continue
        part, views = {first, int(others[0])}, np.zeros(len(scene.arrays.xyz), int)
        joining = list(part)
        while joining:
            for image in joining:
                views[seen[image]] += 1
            joining = [i for i in seen.keys() - part if np.count_nonzero(views[seen[i]] >= 2) >= min_points]
            part.update(joining)
        best = max(best, part, key=len)
    return np.array(sorted(best), int)
