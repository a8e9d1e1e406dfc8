"""Match two images with more effort than they got as they came in."""

import cv2
import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.features.camera_fixed import MARGIN
from covimap.nodes.sfm.features.motion_clusters import near
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.matching.guided import guided_matches
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.verification import LEARNED, match_pair, verify
from covimap.protocol.features import take
from covimap.protocol.messages import FeatureKind, Features, Lens

_IN_PLACE = 1.5  # times a feature's noise


def options_for(kind: FeatureKind, options: ExtractionOptions, *, frame: bool) -> ExtractionOptions:
    """For a kind other than the first."""
    if kind == "learned":
        return replace(options, extractor="xfeat", max_features=1024 if frame else 2048, megapixels=0.8)
    return replace(
        options,
        extractor="sift",
        max_features=max(options.frame_features, 4096) if frame else max(options.max_features, 8192),
        megapixels=max(options.frame_megapixels, 1.4) if frame else max(options.megapixels, 3.2),
        max_enlargement=max(options.max_enlargement, 2.0),
        min_contrast=options.min_contrast / 3,
    )


def of_the_scene(features: Features, scene: np.ndarray, attached: np.ndarray, diagonal: float) -> Features:
    """Without those beside `attached` (m, 2), which move with the camera, or nearer to them than to the `scene`."""
    xy = features.keypoints.xy
    if not (len(attached) and len(xy)):
        return features
    kept = ~near(xy, attached, MARGIN * diagonal)
    if len(scene):
        to_scene, to_attached = (cv2.batchDistance(xy, at, cv2.CV_32F, K=1)[0][:, 0] for at in (scene, attached))
        kept &= to_scene < to_attached
    return Features(take(features.keypoints, kept), features.descriptors[kept])


def link(
    first: Features, second: Features, options: PairOptions, lenses: tuple[Lens, Lens], extractor: str
) -> np.ndarray:
    """Verified rows (n, 2) of the two images' features."""
    matches = match_pair(first, second, options, lenses, extractor, give_up=False).matches
    if len(matches) and extractor not in LEARNED:
        more = verify(first, second, guided_matches(first, second, matches, options.max_ratio), options, lenses)
        matches = max(matches, more.matches, key=len)
    # Between images that hardly matched before, what keeps its place is dust, a stamp or a frame.
    here, there = take(first.keypoints, matches[:, 0]), take(second.keypoints, matches[:, 1])
    moved = np.linalg.norm(here.xy - there.xy, axis=1) > _IN_PLACE * here.noise
    enough = np.count_nonzero(moved) >= max(options.min_inliers, len(matches) / 2)  # else they gave the geometry
    return matches[moved & enough]
