"""Turn a model of strangers' photos the right way out, if its relief is reversed in depth.

Where each photo has a focal length of its own, a step forward looks much like a zoom, so a model may start with near
and far exchanged. Each adjustment then draws its cameras closer together, and its points lose their parallax.
"""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.local_pairs import LocalPairs
from covimap.nodes.sfm.geometry import global_sfm
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.sampling import evenly
from covimap.nodes.sfm.geometry.reversal import reversed_cameras
from covimap.nodes.sfm.mapping.calibration.adoption import current_hypothesis
from covimap.nodes.sfm.mapping.calibration.choice import Choice
from covimap.nodes.sfm.mapping.repair.reestimation import supported_tracks
from covimap.nodes.sfm.mapping.repair.repair import Deferred, Edit, Repair
from covimap.nodes.sfm.mapping.repair.replacement import propose_replacement
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Stamp
from covimap.nodes.sfm.scene.implied_tracks import MAX_IMAGES
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.regions import region_around

_MIN_IMAGES = 8  # with fewer, the tracks seldom tell the twins apart
_PARALLAX_DEG = 2.0  # of the median pair, below which a model is tested: as much as a start needs


class DepthReversal(Repair):
    """Such a model is compared with its twin whenever it has grown as much as between two global adjustments."""

    step = "review"

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self._changed = space.scene.changes.cursor("depth reversal", Change.REGISTERED | Change.RESTRUCTURED)
        self._tested_at: dict[int, int] = space.scene.changes.memo()  # by the first image of a model, its size then

    def rounds(self) -> int:
        return 1 + len(self.scene.by_model(self._changed.images))

    def check_changes(self, *, paused: bool) -> Iterator[Deferred]:
        scene = self.scene
        self._changed.take([image for image in self._changed.images if not self._may_be_reversed(image)])
        for model, changed in scene.by_model(self._changed.images).items():
            if self.space.background.busy:
                return
            self._changed.take(changed)
            images = scene.images(model)
            due_at = self.options.adjustment.global_growth * self._tested_at.get(int(images[0]), 0)
            if len(images) >= max(_MIN_IMAGES, due_at) and not scene.arrays.tracked[images].any():
                self._tested_at[int(images[0])] = len(images)
                if (part := self._narrow_core(images)) is not None:
                    yield self._job(part)

    def _may_be_reversed(self, image: int) -> bool:
        a = self.scene.arrays
        return bool(self.options.review.enabled and a.model[image] >= 0 and a.own[a.camera[image], FOCAL])

    def _narrow_core(self, images: np.ndarray) -> Part | None:
        """Return the tracks round a well-matched image of the model, if its pairs have little parallax."""
        sampled = images[evenly(len(images), MAX_IMAGES)].tolist()
        pairs = [(i, j) for i in sampled for j, _ in self.scene.edges(i)]
        if not pairs or np.median(self.diagnostics.residuals(pairs).parallax_deg) >= _PARALLAX_DEG:
            return None
        hub = int(np.bincount(np.ravel(pairs)).argmax())
        return supported_tracks(self.space, region_around([hub], LocalPairs(self.diagnostics).edges, MAX_IMAGES))

    def _job(self, part: Part) -> Deferred:
        scene, images, found = self.scene, part.images, list[global_sfm.Solution]()
        hypothesis, stamp = current_hypothesis(scene, part, set()), Stamp.of(scene, images, points=False)
        problem, observed = hypothesis.problem, np.concatenate([scene.observed(image) for image in images])
        subject = np.median(scene.arrays.xyz[scene.arrays.point[observed]], axis=0)

        def work() -> None:
            start = reversed_cameras(problem.pose, problem.intrinsics, subject, hypothesis.cameras.own_focal)
            twin = global_sfm.adjust(problem, *start, first_stage=0)
            if global_sfm.is_better(problem, twin, global_sfm.adjust(problem, problem.pose, problem.intrinsics)):
                found.append(twin)

        def then() -> Edit | None:
            if not found or stamp.is_stale(scene):
                return None
            return propose_replacement(
                self.space, self.step, part, hypothesis, Choice(hypothesis, found[0]), whole=True
            )

        return Deferred(self.step, images, work, then)
