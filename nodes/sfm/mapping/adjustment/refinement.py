"""The final refinement of a model, when input pauses or a feed ends."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.calibration.free_parameters import leading_groups
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.regions import region_around
from covimap.nodes.sfm.scene.triangulation import triangulate

_LOSS_PER_MEDIAN = 2.0  # about where a Cauchy loss keeps 95% of the efficiency of least squares
_SAMPLED_IMAGES = 50  # for the median error; a bound on the work
# Positions count for more as a model comes to fit them, so it is adjusted again while its misfit falls to this share.
_STRAIGHTENED, _STRAIGHTENING_ROUNDS = 0.9, 5
_MARGIN_IMAGES = 30  # at least, round a change: about four windows
_UPSET = 1.1  # times the error that a model was refined to


class Refinement:
    def __init__(self, scene: Reconstruction, adjuster: GlobalAdjuster, options: MappingOptions) -> None:
        self._scene, self._adjuster, self._options = scene, adjuster, options
        self._changed = scene.changes.cursor("refinement", Change.REGISTERED | Change.REPAIRED | Change.DISTURBED)
        self._errors: dict[int, float] = {}  # by model, as it was refined

    def refine_all(self) -> Iterator[None]:
        """Refine each model that has changed, the largest first, since it may set the intrinsics of others."""
        scene = self._scene
        for model in scene.largest_first():
            if model in scene.models and not scene.models[model].refined:
                yield from self._refine(model)
        self._changed.take(scene.pending)

    def region(self, model: int) -> np.ndarray | None:
        """Return the images that changed and a margin round them, or None if the model is small or largely new."""
        scene, images, limits = self._scene, self._scene.images(model), self._options.adjustment
        changed = self._changed.images.intersection(images.tolist())
        much_is_new = len(images) >= limits.global_growth * (len(images) - len(changed))
        if much_is_new or len(scene.keyframes(model)) <= limits.whole_up_to_keyframes:
            return None
        return region_around(changed, scene.edges, len(changed) + max(len(changed), _MARGIN_IMAGES))

    def _refine(self, model: int) -> Iterator[None]:
        """The images stay in the cursor until the end, so that a restart in between refines them again."""
        scene, before, region = self._scene, self._scene.images(model), self.region(model)
        steps = refine(scene, model, region, self._adjuster, self._options)
        yield from self._adjuster.containment.attempt_stepwise("adjustment", before, steps)
        if model in scene.models:
            refined = images_within(scene, model, region)
            self._changed.take(np.intersect1d(before, refined))
            scene.update_model(model, refined=np.array_equal(before, scene.images(model)))
            scene.changes.record(Change.REFINED, refined)
            self._disturb_followers(model)
            scene.drop_unsupported(refined, self._options.registration.min_inliers)

    def _disturb_followers(self, model: int) -> None:
        """Have each smaller model refined again whose shared intrinsics this one has changed under it."""
        scene, a, images = self._scene, self._scene.arrays, self._scene.images(model)
        self._errors = {known: error for known, error in self._errors.items() if known in scene.models}
        self._errors[model] = median_error(scene, images)
        led = list(leading_groups(scene, images))
        for other in [other for other, state in scene.models.items() if other != model and state.refined]:
            theirs = scene.images(other)
            theirs = theirs[np.isin(a.group[a.camera[theirs]], led)]
            if len(theirs) and median_error(scene, scene.images(other)) > _UPSET * self._errors.get(other, 0.0):
                scene.update_model(other, refined=False)
                self._changed.add(theirs)


def images_within(scene: Reconstruction, model: int, region: np.ndarray | None) -> np.ndarray:
    """Return those of the region that are in the model now, or without a region all of the model's."""
    return scene.images(model) if region is None else region[scene.arrays.model[region] == model]


def refine(
    scene: Reconstruction, model: int, region: np.ndarray | None, adjuster: GlobalAdjuster, options: MappingOptions
) -> Iterator[None]:
    """Complete the tracks under a good calibration, then adjust with a loss that fits the noise found.

    Yield while the background is busy. The map may change meanwhile, and the model may end.
    """

    def adjust(*, thorough: bool) -> Iterator[None]:
        yield from adjuster.background.waiting()
        if len(images := images_within(scene, model, region)):
            scale_px = _LOSS_PER_MEDIAN * median_error(scene, images) if thorough else None
            within = None if region is None else images
            adjuster.start(model, within, loss_scale_px=scale_px, thorough=thorough, threaded=True)
        yield from adjuster.background.waiting()

    for _ in range(_STRAIGHTENING_ROUNDS):
        misfit = adjuster.world.misfit(model)
        yield from adjust(thorough=False)
        if not 1 < adjuster.world.misfit(model) < _STRAIGHTENED * misfit:
            break
    triangulate(scene, images_within(scene, model, region), options.triangulation)
    yield from adjust(thorough=True)


def median_error(scene: Reconstruction, images: np.ndarray) -> float:
    a, errors = scene.arrays, []
    for image in images[:: -(-len(images) // _SAMPLED_IMAGES)]:
        features = scene.observed(image)
        features = features[a.length[a.point[features]] >= min(3, len(images))]  # two views hide most of an error
        errors.append(scene.errors(features))
    pooled = np.concatenate(errors)
    return max(float(np.median(pooled)), 0.1) if len(pooled) else 1.0
