"""Solve a stretch of a stream at once where the camera turns on the spot, at arm's length."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL, READOUT
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.global_sfm import Solution
from covimap.nodes.sfm.geometry.spherical_sfm import faces_outward, solve_turn
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.calibration.adoption import adopt
from covimap.nodes.sfm.mapping.calibration.choice import Choice, Hypothesis
from covimap.nodes.sfm.mapping.repair.repair import Deferred, Edit, Repair
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.implied_tracks import MAX_IMAGES, gather_tracks
from covimap.nodes.sfm.scene.intrinsic_priors import Cameras
from covimap.nodes.sfm.scene.triangulation import triangulate

_MIN_FRAMES = 6  # described ones; a turn of 60 degrees has about as many
_COMPACT = 0.6  # of the scene's distance: the farthest that a camera is from their middle, even in a wrong model
_NEAR = 4  # described frames, beyond which a pair of a turn is a loop
_TRACKS_PER_IMAGE = 320
_HELD_GROWTH = 2  # times the frames of a turn, from which a model calibrates its camera again


class TurnOnTheSpot(Repair):
    """At a pause, takes each stretch whose frames have no pose, or are in a model that is small beside its scene."""

    step = "review"

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self._changed = space.scene.changes.cursor("turns", Change.MATCHED)

    def check_changes(self, *, paused: bool) -> Iterator[Deferred]:
        if not (paused and self.options.review.enabled):
            return
        scene = self.scene
        self._changed.take([image for image in self._changed.images if not scene.arrays.tracked[image]])
        compact = {model for model in scene.by_model(self._changed.images) if self._is_compact(model)}
        self._changed.take([i for i in self._changed.images if scene.model_of(i) not in (-1, *compact)])
        while self._changed.images and not self.space.background.busy:
            self._changed.take(frames := self._stretch(min(self._changed.images), compact))
            if len(frames) >= _MIN_FRAMES and self._is_open_to_question(frames):
                yield self._job(frames)

    def rounds(self) -> int:
        return 1 + len(self._changed.images) // _MIN_FRAMES

    def _is_compact(self, model: int) -> bool:
        scene = self.scene
        if len(images := scene.images(model)) > MAX_IMAGES or not scene.arrays.tracked[images].all():
            return False
        places = centres(scene.arrays.pose[images])
        depth = np.median([scene.depth(int(image)) for image in images])
        return bool(np.linalg.norm(places - places.mean(axis=0), axis=1).max() < _COMPACT * depth)

    def _stretch(self, first: int, compact: set[int]) -> np.ndarray:
        """Return the frames that tracks lead to from this one, for as long as they are pending or in such models."""
        scene, frames = self.scene, [first]
        while len(frames) < MAX_IMAGES:
            later = [other for other in scene.pairs[frames[-1]] if other > frames[-1]]
            following = min((other for other in later if scene.is_tracked(frames[-1], other)), default=None)
            if following is None or scene.model_of(following) not in (-1, *compact):
                break
            frames.append(following)
        return ids(frames)

    def _is_open_to_question(self, frames: np.ndarray) -> bool:
        """Return False if the frames make one model that faces outward, or are only a part of some model."""
        scene = self.scene
        models = scene.by_model(frames.tolist())
        if any(len(members) < len(scene.images(model)) for model, members in models.items()):
            return False
        return [len(frames)] != list(map(len, models.values())) or not faces_outward(scene.arrays.pose[frames])

    def _hypothesis(self, frames: np.ndarray) -> Hypothesis:
        """Start from the simplest camera, unless other images know it: a wrong model will have bent it."""
        scene, a, count = self.scene, self.scene.arrays, len(frames)
        rows = {image: row for row, image in enumerate(frames.tolist())}
        pairs = [(i, j) for i in rows for j in scene.pairs[i] if j in rows and 0 < rows[i] - rows[j] <= _NEAR]
        problem = gather_tracks(scene, frames, pairs, _TRACKS_PER_IMAGE, self.options.adjustment.loss_scale_px).problem
        group = int(a.group[a.camera[frames[0]]])
        known, intrinsics = scene.calibrations[group], a.intrinsics[group].copy()
        others = np.setdiff1d(np.flatnonzero(a.model >= 0), frames)
        free = known.source != "given" and not (a.group[a.camera[others]] == group).any()
        if free and known.maker is None:
            known = msgspec.structs.replace(known, extras=(), own=())
            plain = plain_intrinsics(known.camera.model, intrinsics[FOCAL], known.width, known.height)
            intrinsics[:READOUT], intrinsics[READOUT] = plain[:READOUT], known.hints.readout_s or 0.0
        tracks = replace(problem, camera=np.arange(count), intrinsics=np.tile(intrinsics, (count, 1)))
        no, groups = np.zeros(count, bool), np.full(count, group)
        return Hypothesis(tracks, Cameras([known] * count, groups, np.full(count, free), no, frames, no))

    def _job(self, frames: np.ndarray) -> Deferred:
        scene, found = self.scene, list[Solution | None]()
        hypothesis = self._hypothesis(frames)

        def then() -> Edit | None:
            if (
                found[0] is None
                or not scene.pairs.keys() >= set(frames.tolist())
                or not self._is_open_to_question(frames)
            ):
                return None
            build = partial(_build, frames, Choice(hypothesis, found[0]))
            return Edit(self.step, frames, build, splits=True, event="rebuilds", change=Change.REESTIMATED)

        return Deferred(self.step, frames, lambda: found.append(solve_turn(hypothesis.problem)), then)


def _build(frames: np.ndarray, choice: Choice, space: Workspace) -> list[int] | None:
    scene = space.scene
    for model in scene.by_model(frames.tolist()):
        scene.dissolve(model)
    adopt(scene, frames, choice)
    # The mapper keeps only points with parallax, which is enough to slide a camera that the turn hardly constrains.
    group = int(scene.arrays.group[scene.arrays.camera[frames[0]]])
    held = msgspec.structs.replace(scene.calibrations[group], held_below=_HELD_GROWTH * len(frames))
    scene.set_camera(group, held, scene.arrays.intrinsics[group])
    model = scene.new_model()
    for image, pose in zip(frames.tolist(), choice.solution.pose, strict=True):
        scene.register(image, model, pose)
    for loss_scale_px in (space.options.triangulation.max_error_px, None):
        triangulate(scene, frames, space.options.triangulation)
        space.adjuster.adjust(model, loss_scale_px=loss_scale_px)
    supported = np.median([len(scene.observed(image)) for image in frames]) >= space.options.registration.sure_inliers
    return frames.tolist() if supported and faces_outward(scene.arrays.pose[frames]) else None
