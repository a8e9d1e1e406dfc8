"""A hypothesis about the cameras of some tracks, with a solution under it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.estimators.structure import misfit
from covimap.nodes.sfm.geometry.global_sfm import Solution
from covimap.nodes.sfm.geometry.transforms import stepped
from covimap.nodes.sfm.mapping.calibration.sharing import is_large_group
from covimap.nodes.sfm.mapping.calibration.steps import Change
from covimap.nodes.sfm.scene.calibration import free_params, own_params
from covimap.nodes.sfm.scene.intrinsic_priors import Cameras
from covimap.protocol.cameras import PANORAMA
from covimap.protocol.tables import Calibration

_MISFIT = 2.0  # times the median cost; it only spares the test


@dataclass(frozen=True)
class Bloc:
    """The `rows` (images,) bool that are tested together: a large group, all small ones, or photos `picked` for misfit.

    With `shape`, their shared terms may change.
    """

    rows: np.ndarray
    shape: bool
    picked: bool = False


@dataclass(frozen=True)
class Hypothesis:
    """Of the `tracks`, which have a lens for each image."""

    tracks: Problem
    cameras: Cameras

    @cached_property
    def problem(self) -> Problem:
        owner = self.cameras.owner()
        return replace(self.tracks, owner=owner, priors=self.cameras.expectations(owner, self.tracks.intrinsics))

    @property
    def unknowns(self) -> int:
        return int(np.count_nonzero(self.problem.owner == np.arange(len(self.problem.owner))[:, None]))

    def equals(self, other: "Hypothesis") -> bool:
        def params(calibration: Calibration) -> tuple[object, ...]:
            return calibration.camera.model, calibration.extras, calibration.alone and calibration.own

        return list(map(params, self.cameras.calibrations)) == list(map(params, other.cameras.calibrations))

    def of(self, bloc: Bloc) -> list[Calibration]:
        return [self.cameras.calibrations[row] for row in np.flatnonzero(bloc.rows).tolist()]

    def changed(self, bloc: Bloc, change: Change) -> "Hypothesis":
        rows = zip(self.cameras.calibrations, bloc.rows, strict=True)
        calibrations = [change(calibration) if chosen else calibration for calibration, chosen in rows]
        return Hypothesis(self.tracks, replace(self.cameras, calibrations=calibrations))

    def moving(self) -> Iterator[Bloc]:
        """Yield each large group whose readout time is open to question, and whose images' velocities are known."""
        seen, cameras = self.tracks.observations, self.cameras
        for group in np.unique(cameras.group[seen.image[seen.skew.any(axis=1)]]) if len(seen.skew) else ():
            bloc = Bloc(rows := cameras.group == group, bool(cameras.shared_free[rows].all()))
            if is_large_group(rows.sum(), len(rows)) and self.of(bloc)[0].hints.readout_s is None:
                yield bloc

    def blocs(self) -> Iterator[Bloc]:
        cameras = self.cameras
        rest = np.array([c.source != "given" and c.camera.model != PANORAMA for c in cameras.calibrations])
        for group, count in Counter(cameras.group[rest].tolist()).most_common():
            if is_large_group(count, len(rest)):
                rows = cameras.group == group
                rest &= ~rows
                yield Bloc(rows, bool(cameras.shared_free[rows].all()))
        if rest.any():
            yield Bloc(rest, shape=False)


@dataclass(frozen=True)
class Choice:
    hypothesis: Hypothesis
    solution: Solution

    def misfits(self) -> Iterator[Bloc]:
        """The photos that fit far worse than most. A few odd ones would not pay for all to get terms of their own."""
        tracks, cameras = self.hypothesis.tracks, self.hypothesis.cameras
        image, count = tracks.observations.image, len(tracks.pose)
        sums = np.bincount(image, misfit(self.solution.structure.errors, tracks.loss_scale), count)
        costs = sums / np.maximum(np.bincount(image, minlength=count), 1)
        for bloc in self.hypothesis.blocs():
            rows = bloc.rows & (cameras.turn < 0) & (costs > _MISFIT * np.median(costs))
            if 0 < rows.sum() < bloc.rows.sum():
                yield Bloc(rows, shape=False, picked=True)

    def start_under(self, simpler: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
        """Poses and lenses. A camera whose principal point moves is turned to make up for it."""
        intrinsics, old = self._lenses_under(simpler), self.solution.intrinsics
        shift = (old[:, [CX, CY]] - intrinsics[:, [CX, CY]]) / intrinsics[:, [FOCAL]]
        steps = np.column_stack([-shift[:, 1], shift[:, 0], np.zeros((len(intrinsics), 4))])
        return stepped(self.solution.pose, steps), intrinsics

    def _lenses_under(self, simpler: Hypothesis) -> np.ndarray:
        """With what becomes shared at its median, and what becomes fixed, or held to the file, at its plain value."""
        intrinsics, old, new = self.solution.intrinsics.copy(), self.hypothesis.cameras, simpler.cameras
        sharing = np.array([not calibration.alone for calibration in old.calibrations])
        for row, (before, after) in enumerate(zip(old.calibrations, new.calibrations, strict=True)):
            plain = plain_intrinsics(after.camera.model, after.prior_focal_px, after.width, after.height)[:NUM_PARAMS]
            fellows = new.group == new.group[row]
            fellows = fellows & sharing if (fellows & sharing).any() else fellows
            calibrated = free_params(after)
            calibrated[FOCAL] = ("focal" in before.extras) == ("focal" in after.extras)
            common = np.where(calibrated, np.median(self.solution.intrinsics[fellows, :NUM_PARAMS], axis=0), plain)
            lost = (own_params(before) | free_params(before)) & ~own_params(after)
            intrinsics[row, :NUM_PARAMS][lost] = common[lost]
        return intrinsics
