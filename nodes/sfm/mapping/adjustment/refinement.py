"""The final refinement of a model, when input pauses or a feed ends."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.calibration.free_parameters import leading_groups
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate

_LOSS_PER_MEDIAN = 2.0  # about where a Cauchy loss keeps 95% of the efficiency of least squares
_SAMPLED_IMAGES = 50  # for the median error; a bound on the work
# Positions count for more as a model comes to fit them, so it is adjusted again while its misfit falls to this share.
_STRAIGHTENED, _STRAIGHTENING_ROUNDS = 0.9, 5
_MARGIN_IMAGES = 30  # at least, round a change: about four windows
_MARGIN_PARTNERS = 6  # of each image: its window
_UPSET = 1.1  # times the error that a model was refined to


def region_to_refine(scene: Reconstruction, model: int, options: MappingOptions) -> np.ndarray | None:
    """The images that changed and those around them, or None where the whole model is small or much of it is new."""
    images, limits = scene.images(model), options.adjustment
    if len(scene.keyframes(model)) <= limits.whole_up_to_keyframes:
        return None
    changed = images[(images >= scene.settled) | np.isin(images, ids(scene.unrefined))]
    if len(images) >= limits.global_growth * (len(images) - len(changed)):
        return None
    region, edge = set(changed.tolist()), changed.tolist()
    while edge and len(region) < len(changed) + max(len(changed), _MARGIN_IMAGES):
        edge = list({other for image in edge for other in scene.neighbours(image, model)[:_MARGIN_PARTNERS]} - region)
        region.update(edge)
    return ids(sorted(region))


def images_within(scene: Reconstruction, model: int, region: np.ndarray | None) -> np.ndarray:
    """Those of the region that are in the model now, or without a region all of the model's."""
    return scene.images(model) if region is None else region[scene.arrays.model[region] == model]


def refine(
    scene: Reconstruction, model: int, region: np.ndarray | None, adjuster: GlobalAdjuster, options: MappingOptions
) -> Iterator[None]:
    """Complete the tracks under a good calibration, then adjust with a loss that fits the noise found.

    Yields while the background is busy. The map may change meanwhile, and the model may end.
    """

    def adjust(*, thorough: bool) -> Iterator[None]:
        while adjuster.background.busy:
            yield
        if len(images := images_within(scene, model, region)):
            scale_px = _LOSS_PER_MEDIAN * median_error(scene, images) if thorough else None
            within = None if region is None else images
            adjuster.start(model, within, loss_scale_px=scale_px, thorough=thorough, threaded=True)
        while adjuster.background.busy:
            yield

    for _ in range(_STRAIGHTENING_ROUNDS):
        misfit = adjuster.world.misfit(model)
        yield from adjust(thorough=False)
        if not 1 < adjuster.world.misfit(model) < _STRAIGHTENED * misfit:
            break
    triangulate(scene, images_within(scene, model, region), options.triangulation)
    yield from adjust(thorough=True)


class Followers:
    """A model that shares a lens with a larger one is refined again once that has changed the lens under it."""

    def __init__(self, scene: Reconstruction) -> None:
        self._scene = scene
        self._errors: dict[int, float] = {}  # by model, as it was refined

    def note_refined(self, model: int) -> None:
        scene, a, images = self._scene, self._scene.arrays, self._scene.images(model)
        self._errors = {known: error for known, error in self._errors.items() if known in scene.models}
        self._errors[model] = median_error(scene, images)
        led = list(leading_groups(scene, images))
        for other in [other for other, state in scene.models.items() if other != model and state.refined]:
            theirs = scene.images(other)
            theirs = theirs[np.isin(a.group[a.camera[theirs]], led)]
            if len(theirs) and median_error(scene, scene.images(other)) > _UPSET * self._errors.get(other, 0.0):
                scene.update_model(other, refined=False)
                scene.unrefined.update(theirs.tolist())


def median_error(scene: Reconstruction, images: np.ndarray) -> float:
    a, errors = scene.arrays, []
    for image in images[:: -(-len(images) // _SAMPLED_IMAGES)]:
        features = scene.observed(image)
        features = features[a.length[a.point[features]] >= min(3, len(images))]  # two views hide most of an error
        errors.append(scene.errors(features))
    pooled = np.concatenate(errors)
    return max(float(np.median(pooled)), 0.1) if len(pooled) else 1.0
