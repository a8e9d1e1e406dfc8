"""When to ask for a second opinion, and on which images."""

from collections import defaultdict
from collections.abc import Callable
from heapq import heappop, heappush

import numpy as np

from covimap.nodes.geometry.global_sfm import Solution, second_opinion
from covimap.nodes.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.mapping.calibration.focal import lenses_to_try
from covimap.nodes.mapping.calibration.freedom import free_lenses
from covimap.nodes.mapping.map.graph import ids
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.options import MappingOptions
from covimap.nodes.mapping.review.evidence import MAX_IMAGES, gather_evidence
from covimap.nodes.mapping.review.rebuilding import rebuild
from covimap.nodes.mapping.review.symptoms import suspicion

_MIN_IMAGES = 3  # of two, the start has tried every solution
_YOUNG_IMAGES = 8  # a window, and so the first size at which the mapper holds some poses fixed
_BATCH_IMAGES = 32  # at most, between two searches for symptoms
_REGION_IMAGES = 32  # of a model too large to be solved whole: two windows to either side of a symptom
# Symptoms that a review has found harmless count again once they are this much worse, or the model this much larger.
_WORSE, _GROWTH = 1.25, 1.5
_TRACKS_PER_IMAGE = 160  # ten in each cell; they only have to find the right minimum


class Reviewer:
    """A model is reviewed once while it is young. After that, its new images are searched for symptoms in batches.

    A review covers a bounded region, and clears all of that, so the cost for an image does not grow with the map.
    """

    def __init__(
        self, scene: Scene, adjuster: GlobalAdjuster, options: MappingOptions, on_rebuilt: Callable[[list[int]], None]
    ) -> None:
        self._scene, self._adjuster, self._options, self._on_rebuilt = scene, adjuster, options, on_rebuilt
        self._fresh: set[int] = set()  # registered since the last search
        self._known = False  # whether `_fresh` includes those from before a restart
        self._searched: set[int] = set()
        self._suspects: dict[int, float] = {}
        self._cleared: dict[int, tuple[float, int]] = {}  # by reviewed image, the worst figure and the model's size

    def note_change(self, image: int) -> None:
        if image >= self._scene.reviewed and image not in self._searched:
            self._fresh.add(image)

    def forget(self, image: int) -> None:
        self._fresh.discard(image)
        self._searched.discard(image)
        self._suspects.pop(image, None)
        self._cleared.pop(image, None)

    def review_next(self, *, final: bool = False) -> bool:
        """Start a review in the background, if one is due and that is free. If `final`, no image waits for a batch."""
        if not self._options.review.enabled or self._adjuster.background.busy:
            return False
        scene = self._scene
        if final and not self._known:
            self._known = True
            for image in scene.pairs:
                self.note_change(image)
        self._fresh -= scene.pending.keys()
        by_model: dict[int, list[int]] = defaultdict(list)
        for image in sorted(self._fresh):
            by_model[scene.model_of(image)].append(image)
        for model, fresh in by_model.items():
            self._search(model, ids(fresh), final=final)
        self._suspects = {image: figure for image, figure in self._suspects.items() if image not in scene.pending}
        if not self._suspects:
            return False
        worst = max(self._suspects, key=self._suspects.__getitem__)
        figure, size = self._suspects[worst], len(images := scene.images(scene.model_of(worst)))
        images = images if size <= MAX_IMAGES else region_around(scene, worst, _REGION_IMAGES)
        for image in images.tolist():
            self._suspects.pop(image, None)
            self._cleared[image] = figure, size
        self._start(images, whole=len(images) == size, suspect=figure > 1)
        return True

    def _search(self, model: int, fresh: np.ndarray, *, final: bool) -> None:
        scene, size = self._scene, len(self._scene.images(model))
        young = len(fresh) == size <= MAX_IMAGES
        if len(fresh) < (_YOUNG_IMAGES if young else min(_BATCH_IMAGES, 2 * (size - len(fresh)))) and not final:
            return
        if size < _MIN_IMAGES:
            return
        self._fresh.difference_update(fresh.tolist())
        self._searched.update(fresh.tolist())
        images = scene.images(model) if size <= MAX_IMAGES else fresh
        figures = suspicion(scene, images, self._options.triangulation.max_error_px)
        cleared = [self._cleared.get(image, (0.0, 0)) for image in images.tolist()]
        due = figures > [max(1, _WORSE * figure * (size < _GROWTH * then)) for figure, then in cleared]
        due[figures.argmax()] |= young
        self._suspects.update(zip(images[due].tolist(), figures[due].tolist(), strict=True))

    def _start(self, images: np.ndarray, *, whole: bool, suspect: bool) -> None:
        scene, options, found = self._scene, self._options, list[Solution | None]()
        part = gather_evidence(scene, images, _TRACKS_PER_IMAGE, options.adjustment.loss_scale_px)
        if whole:
            free_lenses(scene, part, leading=True)
        lenses = lenses_to_try(scene, part, widely=suspect or len(images) < 2 * _YOUNG_IMAGES)

        def work() -> None:
            found.append(second_opinion(part.problem, lenses, options.seed))

        def finish() -> bool:
            moved = rebuild(scene, part, found[0], self._adjuster, options, whole=whole) if found[0] else []
            if moved:
                for image in moved:
                    self._cleared.pop(image, None)
                self._on_rebuilt(moved)
            return bool(moved)

        self._adjuster.background.start(work, finish, len(images))


def region_around(scene: Scene, image: int, size: int) -> np.ndarray:
    """So many images of its model, sorted: those at the least distance, to which a weak pair adds more."""
    model, region, queue = scene.model_of(image), set[int](), [(0.0, image)]
    while queue and len(region) < size:
        distance, nearest = heappop(queue)
        if nearest not in region:
            region.add(nearest)
            for other in scene.pairs[nearest].keys() - region:
                if scene.model_of(other) == model:
                    heappush(queue, (distance + 1 / np.sqrt(scene.strength(nearest, other)), other))
    return ids(sorted(region))
