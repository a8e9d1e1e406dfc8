"""The final refinement of a model, when input pauses or a feed ends."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from covimap.nodes.sfm.geometry.cameras.projection import bearings, pixels
from covimap.nodes.sfm.mapping.adjustment.adjuster import UNREFINED, GlobalAdjuster
from covimap.nodes.sfm.mapping.background import MAX_JOBS
from covimap.nodes.sfm.mapping.calibration.free_parameters import independent, leading_groups
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.regions import region_around
from covimap.nodes.sfm.scene.triangulation import triangulate

_LOSS_PER_MEDIAN = 2.0  # about where a Cauchy loss keeps 95% of the efficiency of least squares
_SAMPLED_IMAGES = 50  # for the median error; a bound on the work
# Positions count for more as a model comes to fit them, so it is adjusted again while its misfit falls to this share.
_STRAIGHTENED, _STRAIGHTENING_ROUNDS = 0.9, 5
_MARGIN_IMAGES = 30  # at least, round a repair: about four windows
_ARRIVAL_MARGIN_IMAGES = 14  # round new images, which disturb little but their windows
_UPSET = 1.1  # times the error that a model was refined to
_UNNOTICED_PX = 0.02  # a change of intrinsics that cannot upset a model


class Refinement:
    def __init__(self, scene: Reconstruction, adjuster: GlobalAdjuster, options: MappingOptions) -> None:
        self._scene, self._adjuster, self._options = scene, adjuster, options
        kinds = Change.REGISTERED | Change.REPAIRED | Change.DISTURBED
        self._changed = scene.changes.cursor(UNREFINED, kinds, lasting=True)
        self._errors: dict[int, float] = {}  # by model, as it was refined
        self._followed: dict[int, np.ndarray] = {}  # by group, its intrinsics when its models were last checked

    def resume(self) -> None:
        """Take up a stored map. If all its models are refined, they fit their cameras."""
        if all(state.refined for state in self._scene.models.values()):
            self._followed = {
                group: self._scene.arrays.intrinsics[group].copy() for group in self._scene.groups.values()
            }

    def refine_all(self) -> Iterator[None]:
        """Refine each model that has changed, the largest first, since it may set the intrinsics of others.

        A few independent ones take their steps together, so that their adjustments run at once.
        """
        scene, background, order = self._scene, self._adjuster.background, self._scene.largest_first()
        while True:
            yield from background.waiting()
            due = (model for model in order if model in scene.models and not scene.models[model].refined)
            if not (models := independent(scene, islice(due, MAX_JOBS))):
                break
            order, refining = order[order.index(models[-1]) + 1 :], list(map(self._refine, models))
            while refining := [steps for steps in refining if next(steps, True) is None]:
                yield from background.waiting()
        self._changed.take(scene.pending)

    def region(self, model: int) -> np.ndarray | None:
        """Return the images that changed and a margin round them, or None if the whole model is to be refined.

        It is if much of it has changed, or if it is small and more has happened to it than the arrival of a few images.
        """
        scene, images, limits = self._scene, self._scene.images(model), self._options.adjustment
        changed = self._changed.images.intersection(images.tolist())
        much_is_new = len(images) >= limits.global_growth * (len(images) - len(changed))
        arrivals = min(changed, default=-1) >= scene.settled
        size = len(changed) + max(len(changed), _ARRIVAL_MARGIN_IMAGES if arrivals else _MARGIN_IMAGES)
        if much_is_new or len(scene.keyframes(model)) <= (2 * size if arrivals else limits.whole_up_to_keyframes):
            return None
        return region_around(changed, scene.edges, size)

    def _refine(self, model: int) -> Iterator[None]:
        """The images stay in the cursor until the end, so that a restart in between refines them again."""
        scene, before = self._scene, self._scene.images(model)
        scene.require(before[:1].tolist())
        region = self.region(model)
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
        moved = list(filter(self._has_moved, leading_groups(scene, images)))
        self._followed |= {group: a.intrinsics[group].copy() for group in moved}
        followers = np.flatnonzero(np.isin(a.group[a.camera], moved) & (a.model != model)).tolist() if moved else []
        for other, theirs in scene.by_model(followers).items():
            if scene.models[other].refined:
                scene.require(theirs)
                if median_error(scene, scene.images(other)) > _UPSET * self._errors.get(other, 0.0):
                    scene.update_model(other, refined=False)
                    self._changed.add(theirs)

    def _has_moved(self, group: int) -> bool:
        """Return whether a group's intrinsics have changed enough to matter, since its models were last checked."""
        if (before := self._followed.get(group)) is None:
            return True
        a = self._scene.arrays
        xy = (a.size[group] * np.array([[0.1, 0.1], [0.3, 0.7], [0.9, 0.5]])).astype(np.float32)
        return not np.abs(pixels(a.intrinsics[group], bearings(before, xy)) - xy).max() < _UNNOTICED_PX


def images_within(scene: Reconstruction, model: int, region: np.ndarray | None) -> np.ndarray:
    """Return those of the region that are in the model now, or without a region all of the model's."""
    return scene.images(model) if region is None else region[scene.arrays.model[region] == model]


def refine(
    scene: Reconstruction, model: int, region: np.ndarray | None, adjuster: GlobalAdjuster, options: MappingOptions
) -> Iterator[None]:
    """Complete the tracks under a good calibration, then adjust with a loss that fits the noise found.

    Yield after starting each job, which the caller has to collect. The map may change meanwhile, and the model may end.
    """

    def adjust(*, thorough: bool) -> Iterator[None]:
        if len(images := images_within(scene, model, region)):
            scale_px = _LOSS_PER_MEDIAN * median_error(scene, images) if thorough else None
            within = None if region is None else images
            adjuster.start(model, within, loss_scale_px=scale_px, thorough=thorough, threaded=True)
            yield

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
