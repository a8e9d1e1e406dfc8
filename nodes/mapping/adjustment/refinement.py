"""The final refinement of a model, when input pauses or a feed ends."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.mapping.adjustment.whole import GlobalAdjuster
from covimap.nodes.mapping.map import lens
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.map.triangulation import triangulate
from covimap.nodes.mapping.options import MappingOptions
from covimap.nodes.mapping.registration.cameras import review_cameras

_LOSS_PER_MEDIAN = 2.0  # about where a Cauchy loss keeps 95% of the efficiency of least squares
_SAMPLED_IMAGES = 50


def refine(scene: Scene, model: int, adjuster: GlobalAdjuster, options: MappingOptions) -> Iterator[None]:
    """Complete the tracks under a good calibration, then adjust with a loss that fits the noise found.

    Yields while the adjuster is busy. The map may change meanwhile, and the model may end.
    """

    def adjust(*, thorough: bool) -> Iterator[None]:
        while adjuster.busy:
            yield
        if model in scene.models:
            scale_px = _LOSS_PER_MEDIAN * _median_error(scene, model) if thorough else None
            adjuster.start(model, loss_scale_px=scale_px, thorough=thorough)
        while adjuster.busy:
            yield

    yield from adjust(thorough=False)
    if review_cameras(scene, model):
        yield from adjust(thorough=False)
    triangulate(scene, scene.images(model), options.triangulation)
    yield from adjust(thorough=True)


def _median_error(scene: Scene, model: int) -> float:
    a, images, errors = scene.a, scene.images(model), []
    for image in images[:: -(-len(images) // _SAMPLED_IMAGES)]:
        features = scene.observed(image)
        features = features[a.length[a.point[features]] >= min(3, len(images))]  # two views hide most of an error
        pixels = lens.errors(scene.lens(image), a.pose[image], a.xyz[a.point[features]], a.xy[features])
        errors.append(pixels * a.weight[features])
    pooled = np.concatenate(errors)
    return max(float(np.median(pooled)), 0.1) if len(pooled) else 1.0
