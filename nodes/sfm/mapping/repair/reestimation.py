"""Global re-estimation: solve a young or a suspect part of a model afresh, and choose its cameras' models again.

An incremental mapper fits every image to its earlier mistakes, which no adjustment then mends.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.diagnostics.local_pairs import LocalPairs
from covimap.nodes.sfm.diagnostics.two_view import suspicion
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.mapping.background import MAX_JOBS
from covimap.nodes.sfm.mapping.calibration.adoption import current_hypothesis
from covimap.nodes.sfm.mapping.calibration.choice import Choice
from covimap.nodes.sfm.mapping.calibration.free_parameters import independent
from covimap.nodes.sfm.mapping.calibration.selection import Doubt, choose
from covimap.nodes.sfm.mapping.calibration.sharing import is_large_group, is_one_of_many
from covimap.nodes.sfm.mapping.repair.repair import Deferred, Edit, Repair
from covimap.nodes.sfm.mapping.repair.replacement import propose_replacement
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Stamp
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.implied_tracks import MAX_IMAGES, gather_tracks
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.regions import region_around
from covimap.protocol.tables import Step


@dataclass(frozen=True)
class ReestimationLimits:
    min_images: int = 3  # of two, the initialisation has tried every solution
    young_images: int = 8  # a window, and so the first size at which the mapper holds some poses fixed
    batch_images: int = 32  # at most, between two searches
    region_images: int = 32  # of a model too large to be solved whole: two windows to either side of a suspect
    tracks_per_image: int = 160  # ten in each cell; they only have to find the right minimum
    worse: float = 1.25  # a suspicion that proved harmless counts again once it is this much stronger,
    growth: float = 1.5  # or the model this much larger
    refuted_focal: float = 0.2  # in log scale; the spread of an estimate from geometry


class _Request(NamedTuple):
    """A re-estimation that is due round an image. `afresh` asks for new poses, beside the choice of cameras."""

    suspicion: float
    afresh: bool


class GlobalReestimation(Repair):
    """A model's new images are searched for suspects in batches, and a region round the worst is solved again.

    Without suspects a model is solved afresh once, while it is young, and its cameras are tested as it grows. Each
    solution covers a bounded region, and clears all of that, so the cost for an image does not grow with the map.
    """

    step = "diagnosis"

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self._limits, changes = ReestimationLimits(), space.scene.changes
        self._changed = changes.cursor("review", Change.REGISTERED | Change.RESTRUCTURED, lasting=True)
        self._requests: dict[int, _Request] = changes.memo()
        self._cleared: dict[int, tuple[float, int]] = changes.memo()  # the suspicion and the model's size at the time
        self._focal: dict[int, float] = changes.memo()  # by the first image of a model, as it was when last looked at
        self._tested_at: dict[int, int] = {}  # by group of cameras, its images when it was last tested

    def resume(self) -> bool:
        posed = np.flatnonzero(self.scene.arrays.model >= 0)
        self._tested_at = dict(self._group_sizes(np.setdiff1d(posed, ids(self._changed.images))))
        sizes = (len(self.scene.images(model)) for model in self.scene.by_model(self._changed.images))
        return self.options.review.enabled and max(sizes, default=0) >= self._limits.min_images

    def rounds(self) -> int:
        """A live stream may keep asking for more, so there are at most as many as there could be models."""
        return 1 + len(self.scene.pairs) // self._limits.min_images

    def check_changes(self, *, paused: bool) -> Iterator[Deferred]:
        if not self.options.review.enabled or self.space.background.busy:
            return
        scene = self.scene
        self._changed.take(scene.pending.keys() & self._changed.images)
        self._reopen_refocused_models()
        for model, changed in scene.by_model(self._changed.images).items():
            self._search(model, ids(changed), paused=paused)
        for image in self._requests.keys() & scene.pending.keys():
            del self._requests[image]
        running: list[int] = []
        while self._requests:
            worst = max(self._requests, key=lambda image: self._requests[image].suspicion)
            if running and not self._may_run_beside(scene.model_of(worst), running, paused=paused):
                return
            if job := self._plan(worst):
                yield job
                running += [scene.model_of(worst)] * self.space.background.busy

    def _may_run_beside(self, model: int, running: list[int], *, paused: bool) -> bool:
        """Only at a pause, when cores are free. If two regions of one model both change, the later is redone."""
        models = list(dict.fromkeys([*running, model]))
        return paused and len(running) < MAX_JOBS and independent(self.scene, models) == models

    def _group_sizes(self, images: np.ndarray) -> Counter[int]:
        return Counter(self.scene.arrays.group[self.scene.arrays.camera[images]].tolist())

    def _reopen(self, images: np.ndarray) -> None:
        """Have these images searched again, as if they were new."""
        self._changed.add(known := self.scene.pairs.keys() & images.tolist())
        for image in known:
            self._cleared.pop(image, None)

    def _reopen_refocused_models(self) -> None:
        """Look again at each model that grew under a focal length which has since proved wrong."""
        scene = self.scene
        for model in scene.models:
            focal = scene.intrinsics(first := int(scene.images(model)[0]))[FOCAL]
            if abs(np.log(focal / self._focal.setdefault(first, focal))) > self._limits.refuted_focal:
                self._focal[first] = focal
                self._reopen(scene.images(model))
                scene.update_model(model, refined=False)

    def _search(self, model: int, changed: np.ndarray, *, paused: bool) -> None:
        """Request a re-estimation round each suspect, once a batch of the model's images has changed."""
        scene, limits, size = self.scene, self._limits, len(self.scene.images(model))
        young = len(changed) == size <= MAX_IMAGES
        batch = max(limits.young_images, min(limits.batch_images, 2 * (size - len(changed))))
        if size < limits.min_images or (len(changed) < batch and not paused):
            return
        self._changed.take(changed)
        scene.require(changed.tolist())
        images = scene.images(model) if size <= MAX_IMAGES else changed
        figures = suspicion(self.diagnostics, images)
        for image, figure in zip(images.tolist(), figures.tolist(), strict=True):
            harmless, size_then = self._cleared.get(image, (0.0, 0))
            if figure > max(1, limits.worse * harmless * (size < limits.growth * size_then)):
                self._requests[image] = _Request(figure, afresh=True)
        if young:
            self._requests.setdefault(int(images[figures.argmax()]), _Request(float(figures.max()), afresh=True))
        groups, growth = scene.arrays.group[scene.arrays.camera[images]], self._growth_between_tests(model, paused)
        for group, count in self._group_sizes(scene.images(model)).items():
            rows = np.flatnonzero(groups == group)
            grown = growth * self._tested_at.get(group, 0) <= min(count, MAX_IMAGES)
            if is_one_of_many(scene, group):  # most of a crowd's groups are too small to show that they are one camera
                grown &= is_large_group(count, size)
            due = grown and scene.calibrations[group].source != "given"
            if len(rows) and (self.space.shutters.is_test_due(images[rows], grown=grown) or due):
                worst = rows[figures[rows].argmax()]
                self._requests.setdefault(int(images[worst]), _Request(float(figures[worst]), afresh=False))

    def _growth_between_tests(self, model: int, paused: bool) -> float:
        """At a pause, a small model's cameras are tested on all its images, unless only a few came since the last."""
        images, step = self.scene.images(model), self.options.adjustment.global_growth
        if not paused or len(images) > MAX_IMAGES:
            return 2
        return (
            step if images[-1] >= self.scene.settled and len(images) < step * np.sum(images < self.scene.settled) else 1
        )

    def _plan(self, worst: int) -> Deferred | None:
        """Clear the requests round an image, and return the job that answers them."""
        scene, limits, disabled = self.scene, self._limits, self.space.containment.disabled
        request, members = self._requests[worst], scene.images(scene.model_of(worst))
        scene.require([worst])
        images, size = members, len(members)
        if size > MAX_IMAGES:
            images = self._region(worst)
        counts, covered = self._group_sizes(members), self._group_sizes(images)
        open_groups = {g for g in covered if g not in self._tested_at or 2 * covered[g] >= counts[g]}
        self._tested_at |= {group: counts[group] for group in covered}
        unproven = self._cleared.keys().isdisjoint(images.tolist()) or size <= 2 * limits.young_images
        for image in images.tolist():
            self._requests.pop(image, None)
            if request.afresh:
                self._cleared[image] = request.suspicion, size
        afresh, suspect = request.afresh and "review" not in disabled, request.suspicion > 1
        doubt = Doubt(
            afresh, suspect, unproven and suspect and afresh, self.options.seed, "calibration" not in disabled
        )
        part = supported_tracks(self.space, images)
        return None if part is None else self._job("review" if afresh else "calibration", part, open_groups, doubt)

    def _region(self, worst: int) -> np.ndarray:
        """Return the images round a suspect, and the other suspects that hang on those, as a crowd's do on its core."""
        edges = LocalPairs(self.diagnostics).edges
        region = set(region_around([worst], edges, self._limits.region_images).tolist())
        others = (
            image for image in sorted(self._requests.keys() - region) if not region.isdisjoint(self.scene.pairs[image])
        )
        hanging = [
            image for image in others if max(edges(image), key=lambda edge: edge[1], default=(-1, 0))[0] in region
        ]
        return ids(sorted([*region, *hanging[: MAX_IMAGES - len(region)]]))

    def _job(self, step: Step, part: Part, open_groups: set[int], doubt: Doubt) -> Deferred:
        scene, images, found = self.scene, part.images, list[Choice | None]()
        hypothesis, stamp = current_hypothesis(scene, part, open_groups), Stamp.of(scene, images, points=False)
        whole = len(images) == len(scene.images(stamp.model))

        def then() -> Edit | None:
            if found[0] is None:
                return None
            others = np.setdiff1d(scene.images(stamp.model), images)
            if stamp.is_stale(scene) or (whole and (len(others) > len(images) or (others < scene.settled).any())):
                self._reopen(images)  # what was a whole model has become part of another
                return None
            if edit := propose_replacement(self.space, step, part, hypothesis, found[0], whole=whole):
                for image in edit.images.tolist():
                    self._cleared.pop(image, None)
            return edit

        return Deferred(step, images, lambda: found.append(choose(hypothesis, doubt)), then)


def supported_tracks(space: Workspace, images: np.ndarray) -> Part | None:
    """Gather the tracks of those images that have enough to be posed by, or return None if too few images have.

    Any pose and any camera fit an image without tracks, so it would be changed for no reason.
    """
    scene, options, limits = space.scene, space.options, ReestimationLimits()
    pairs = LocalPairs(space.diagnostics).of(images)
    space.shutters.update(i for i in images if scene.calibration(i).hints.readout_s != 0)
    while len(images) >= limits.min_images:
        part = gather_tracks(scene, images, pairs, limits.tracks_per_image, options.adjustment.loss_scale_px)
        tracks = np.bincount(part.problem.observations.image, minlength=len(images))
        if (supported := tracks >= options.registration.min_inliers).all():
            return part
        images = images[supported]
    return None
