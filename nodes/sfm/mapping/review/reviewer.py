"""When to ask for a second opinion, and on which images."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.calibration.adoption import current_hypothesis
from covimap.nodes.sfm.mapping.calibration.choice import Choice
from covimap.nodes.sfm.mapping.calibration.selection import Doubt, choose
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.review.evidence import MAX_IMAGES, gather_evidence
from covimap.nodes.sfm.mapping.review.locality import Locality
from covimap.nodes.sfm.mapping.review.rebuilding import is_outdated, rebuild
from covimap.nodes.sfm.mapping.review.symptoms import suspicion
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.tables import Step

_MIN_IMAGES = 3  # of two, the start has tried every solution
_YOUNG_IMAGES = 8  # a window, and so the first size at which the mapper holds some poses fixed
_BATCH_IMAGES = 32  # at most, between two searches for symptoms
_REGION_IMAGES = 32  # of a model too large to be solved whole: two windows to either side of a symptom
# Symptoms that a review has found harmless count again once they are this much worse, or the model this much larger.
_WORSE, _GROWTH = 1.25, 1.5
_REFUTED_FOCAL = 0.2  # in log scale; the spread of an estimate from geometry
_TRACKS_PER_IMAGE = 160  # ten in each cell; they only have to find the right minimum


@dataclass(frozen=True)
class _Request:
    """A review that is due round an image. `afresh` asks for new poses, beside the test of the cameras."""

    figure: float
    afresh: bool


class Reviewer:
    """A model's new images are searched for symptoms in batches, and a region round the worst is reviewed.

    Without symptoms a model is solved afresh once, while it is young, and its cameras are tested as it grows. A review
    covers a bounded region, and clears all of that, so the cost for an image does not grow with the map.
    """

    def __init__(
        self,
        scene: Reconstruction,
        adjuster: GlobalAdjuster,
        options: MappingOptions,
        on_rebuilt: Callable[[list[int]], None],
    ) -> None:
        self._scene, self._adjuster, self._options, self._on_rebuilt = scene, adjuster, options, on_rebuilt
        self._fresh: set[int] = set()  # registered since the last search
        self._resumed = False
        self._searched: set[int] = set()
        self._requests: dict[int, _Request] = {}
        self._cleared: dict[int, tuple[float, int]] = {}  # by reviewed image, the worst figure and the model's size
        self._tested_at: dict[int, int] = {}  # by group of cameras, its images when it was last tested
        self._focal: dict[int, tuple[int, float]] = {}  # by model, an image and its focal length when last looked at

    def note_change(self, image: int) -> None:
        if image not in self._searched:
            self._fresh.add(image)

    def note_moved(self, images: list[int]) -> None:
        """By a merge or a loop, which may itself be wrong."""
        self._searched.difference_update(images)

    def forget(self, image: int) -> None:
        self._fresh.discard(image)
        self._searched.discard(image)
        self._requests.pop(image, None)
        self._cleared.pop(image, None)

    def review_next(self, *, final: bool = False) -> bool:
        """Start a review in the background, if one is due and that is free. If `final`, no image waits for a batch."""
        if not self._options.review.enabled or self._adjuster.background.busy:
            return False
        return self._adjuster.containment.attempt(
            "diagnosis", self._scene.pairs, partial(self._review_next, final), False
        )

    def _review_next(self, final: bool) -> bool:
        scene, containment = self._scene, self._adjuster.containment
        if not self._resumed:
            self._resume()
        self._note_new_focals()
        self._fresh -= scene.pending.keys()
        by_model: dict[int, list[int]] = defaultdict(list)
        for image in sorted(self._fresh):
            by_model[scene.model_of(image)].append(image)
        for model, fresh in by_model.items():
            if final or len(fresh) >= _YOUNG_IMAGES:
                self._search(model, ids(fresh), final=final)
        self._requests = {image: request for image, request in self._requests.items() if image not in scene.pending}
        if not self._requests:
            return False
        worst = max(self._requests, key=lambda image: self._requests[image].figure)
        request, model = self._requests[worst], scene.model_of(worst)
        size = len(images := scene.images(model))
        counts = self._group_sizes(images)
        images = images if size <= MAX_IMAGES else Locality(scene).region(worst, _REGION_IMAGES)
        covered = self._group_sizes(images)
        open_groups = {
            group for group in covered if group not in self._tested_at or 2 * covered[group] >= counts[group]
        }
        self._tested_at |= {group: counts[group] for group in covered}
        first = not self._cleared.keys() & images.tolist()
        for image in images.tolist():
            self._requests.pop(image, None)
            if request.afresh:
                self._cleared[image] = request.figure, size
        step: Step = "review" if request.afresh and "review" not in containment.disabled else "calibration"
        afresh, suspect, unproven = step == "review", request.figure > 1, first or size <= 2 * _YOUNG_IMAGES
        cameras = "calibration" not in containment.disabled
        doubt = Doubt(afresh, suspect, unproven and suspect and afresh, self._options.seed, cameras)
        containment.attempt(step, images, partial(self._start, step, images, open_groups, doubt), None)
        return True

    def _resume(self) -> None:
        """Go on from what a stored map says has been reviewed."""
        self._resumed, posed = True, np.flatnonzero(self._scene.arrays.model >= 0)
        self._fresh.update(posed[posed >= self._scene.reviewed].tolist())
        self._tested_at = dict(self._group_sizes(posed[posed < self._scene.reviewed]))

    def _group_sizes(self, images: np.ndarray) -> Counter[int]:
        return Counter(self._scene.arrays.group[self._scene.arrays.camera[images]].tolist())

    def _note_new_focals(self) -> None:
        """A model that grew under a focal length which has since proved wrong is looked at as if it were new."""
        scene, before = self._scene, self._focal
        self._focal = {}
        for model in scene.models:
            image, focal = before.get(model, (-1, 0.0))
            if image not in scene.pairs or scene.model_of(image) != model:
                image, focal = int(scene.images(model)[0]), 0.0
            if focal and abs(np.log(scene.intrinsics(image)[FOCAL] / focal)) > _REFUTED_FOCAL:
                self.reopen(scene.images(model).tolist())
                scene.update_model(model, refined=False)
                focal = 0.0
            self._focal[model] = image, focal or scene.intrinsics(image)[FOCAL]

    def reopen(self, images: list[int]) -> None:
        """Search these images for symptoms again, as if they were new."""
        self._fresh.update(images)
        for image in images:
            self._cleared.pop(image, None)

    def _search(self, model: int, fresh: np.ndarray, *, final: bool) -> None:
        scene, size = self._scene, len(self._scene.images(model))
        young = len(fresh) == size <= MAX_IMAGES
        batch = _YOUNG_IMAGES if young else min(_BATCH_IMAGES, 2 * (size - len(fresh)))
        if size < _MIN_IMAGES or (len(fresh) < batch and not final):
            return
        self._fresh.difference_update(fresh.tolist())
        self._searched.update(fresh.tolist())
        images = scene.images(model) if size <= MAX_IMAGES else fresh
        figures = suspicion(scene, images, self._options.triangulation.max_error_px)
        for image, figure in zip(images.tolist(), figures.tolist(), strict=True):
            cleared_figure, then = self._cleared.get(image, (0.0, 0))
            if figure > max(1, _WORSE * cleared_figure * (size < _GROWTH * then)):
                self._requests[image] = _Request(figure, afresh=True)
        if young:
            self._requests.setdefault(int(images[figures.argmax()]), _Request(float(figures.max()), afresh=True))
        groups, growth = scene.arrays.group[scene.arrays.camera[images]], 1 if final and size <= MAX_IMAGES else 2
        for group, count in self._group_sizes(scene.images(model)).items():
            tested_at, rows = self._tested_at.get(group, 0), np.flatnonzero(groups == group)
            if (
                len(rows)
                and growth * tested_at <= min(count, MAX_IMAGES)
                and scene.calibrations[group].source != "given"
            ):
                worst = rows[figures[rows].argmax()]
                self._requests.setdefault(int(images[worst]), _Request(float(figures[worst]), afresh=False))

    def _evidence(self, images: np.ndarray) -> Part | None:
        """Gather the tracks of those images that have enough to be posed by, or return None if too few images have.

        Any pose and any camera fit an image without tracks, so a review would change them for no reason.
        """
        pairs, options = Locality(self._scene).pairs(images), self._options
        while len(images) >= _MIN_IMAGES:
            part = gather_evidence(self._scene, images, pairs, _TRACKS_PER_IMAGE, options.adjustment.loss_scale_px)
            tracks = np.bincount(part.problem.observations.image, minlength=len(images))
            if (supported := tracks >= options.registration.min_inliers).all():
                return part
            images = images[supported]
        return None

    def _start(self, step: Step, images: np.ndarray, open_groups: set[int], doubt: Doubt) -> None:
        scene, options, found, moved = self._scene, self._options, list[Choice | None](), list[int]()
        if (part := self._evidence(images)) is None:
            return
        images = part.images
        hypothesis = current_hypothesis(scene, part, open_groups)
        whole = len(images) == len(scene.images(scene.model_of(images[0])))

        def work() -> None:
            found.append(choose(hypothesis, doubt))

        def take_in() -> bool:
            if found[0] is None:
                return False
            if is_outdated(scene, part, whole=whole):
                self.reopen([image for image in images.tolist() if image in scene.pairs])
                return False
            moved.extend(rebuild(scene, part, hypothesis, found[0], self._adjuster, options, whole=whole))
            return bool(moved)

        contained_work, contained_take_in = self._adjuster.containment.deferred(step, images, work, take_in)

        def finish() -> bool:
            if contained_take_in():
                for image in moved:
                    self._cleared.pop(image, None)
                self._on_rebuilt(moved)  # further steps, which may change other models
            return bool(moved)

        self._adjuster.background.start(contained_work, finish, len(images), names_points=False)
