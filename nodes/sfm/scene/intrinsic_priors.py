"""Which intrinsics the cameras of a problem share, and the priors that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_steps import IntrinsicStepsPrior
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_values import IntrinsicValuesPrior
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Prior
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, NUM_PARAMS, READOUT
from covimap.nodes.sfm.geometry.cameras.models import to_intrinsics
from covimap.nodes.sfm.geometry.estimators.focal_length import FOCAL_SPREAD, USUAL_FOCAL
from covimap.nodes.sfm.scene.calibration import free_params, own_params
from covimap.protocol.tables import Calibration

# Standard deviations, against observations that count as good to a pixel. They are what real cameras lead one to
# expect, and were not fitted.
_EXIF_SPREAD = 0.03  # of its focal length, until that is in question
_ASPECT_SPREAD = 0.01
_FREE_ASPECT_SPREAD = 0.2  # once it is in question
_CENTRE_SPREAD = 0.005  # of the longer side
_FREE_CENTRE_SPREAD = 0.1
_DISTORTION_SPREAD = 0.1
_READOUT_SPREAD = 0.03  # seconds: all of a frame's time in most video
_MAKER_SHARE = 0.3  # of those spreads, round a maker's calibration
# Between two images with a focal length of their own, which mostly were taken at one setting.
_FOCAL_STEP, _DISTORTION_STEP = 0.006, 0.01
_TAIL = 1.0  # times that, from where a step is a real one


@dataclass(frozen=True)
class Cameras:
    """A problem's lenses, by row. Rows of one `group` share all but their own terms.

    `shared_free` and `own_free` say where those may change. `turn` orders the frames of a stream, and is -1 for photos.
    A row `in_a_crowd` may have nothing in common with its group but a size. With `readout_free`, a readout time
    may change even where the other shared terms may not.
    """

    calibrations: Sequence[Calibration]
    group: np.ndarray
    shared_free: np.ndarray
    own_free: np.ndarray
    turn: np.ndarray
    in_a_crowd: np.ndarray
    readout_free: bool = False

    @cached_property
    def own_focal(self) -> np.ndarray:
        return np.array([calibration.alone and "focal" in calibration.own for calibration in self.calibrations])

    @cached_property
    def strangers(self) -> np.ndarray:
        """By row, whether its group is of a crowd and has not proved to be one camera: most have their own focal."""
        group = np.unique(self.group, return_inverse=True)[1]
        return self.in_a_crowd & (2 * np.bincount(group, self.own_focal) >= np.bincount(group))[group]

    def owner(self) -> np.ndarray:
        owner, first = np.full((len(self.group), NUM_PARAMS), FIXED), dict[int, np.ndarray]()
        for row, calibration in enumerate(self.calibrations):
            own = own_params(calibration)
            if self.own_free[row]:
                owner[row, own] = row
            if self.shared_free[row] or self.readout_free:
                shared = free_params(calibration) & ~own
                shared[:READOUT] &= self.shared_free[row]
                owners = first.setdefault(self.group[row], np.full(NUM_PARAMS, FIXED))
                owners[shared & (owners == FIXED)] = row
                owner[row, shared] = owners[shared]
        return owner

    def expectations(self, owner: np.ndarray, intrinsics: np.ndarray) -> list[Prior]:
        """Return the priors of the free terms, for an adjustment that starts from `intrinsics`."""
        rows, params = np.nonzero(owner == np.arange(len(owner))[:, None])
        if not len(rows):
            return []
        mean, deviation = np.zeros((2, len(owner), NUM_PARAMS))
        for row in set(rows.tolist()):
            mean[row], deviation[row] = _expected(self.calibrations[row], intrinsics[row, FOCAL])
        return [IntrinsicValuesPrior(rows, params, mean[rows, params], deviation[rows, params])]

    def ties(self, intrinsics: np.ndarray) -> list[Prior]:
        """Return a prior that ties each own focal length of one camera to the last frame's, or the next in size."""
        own = self.own_focal & ~self.strangers
        if not (own & self.own_free).any():
            return []
        order = np.lexsort((intrinsics[:, FOCAL], self.turn, self.group))
        pairs = np.column_stack([order[:-1], order[1:]])
        pairs = pairs[(self.group[pairs[:, 0]] == self.group[pairs[:, 1]]) & (own & self.own_free)[pairs].any(axis=1)]
        deviation = np.append(_FOCAL_STEP * intrinsics[pairs[:, 0], FOCAL], np.full(len(pairs), _DISTORTION_STEP))
        return [
            IntrinsicStepsPrior(np.tile(pairs, (2, 1)), np.repeat([FOCAL, DISTORTION], len(pairs)), deviation, _TAIL)
        ]


def _expected(calibration: Calibration, focal_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Return means and standard deviations by term, for a camera whose focal length stands at `focal_px`."""
    mean, deviation = np.zeros(NUM_PARAMS), np.full(NUM_PARAMS, _DISTORTION_SPREAD)
    mean[:DISTORTION] = calibration.prior_focal_px, 1.0, calibration.width / 2, calibration.height / 2
    deviation[FOCAL], deviation[ASPECT] = _EXIF_SPREAD * mean[FOCAL], _ASPECT_SPREAD
    deviation[[CX, CY]] = _CENTRE_SPREAD * max(calibration.width, calibration.height)
    if calibration.maker is not None:
        mean, deviation = to_intrinsics(calibration.maker)[:NUM_PARAMS], _MAKER_SHARE * deviation
    if own_params(calibration)[CX] or ("centre" in calibration.extras and calibration.maker is None):
        deviation[[CX, CY]] = _FREE_CENTRE_SPREAD * max(calibration.width, calibration.height)
    deviation[READOUT] = _READOUT_SPREAD
    if "aspect" in calibration.extras:
        deviation[ASPECT] = _FREE_ASPECT_SPREAD
    if calibration.source != "exif" or own_params(calibration)[FOCAL] or "focal" in calibration.extras:
        # A log-normal prior, linearised where the focal length stands. It is not centred on an estimate from the first
        # pairs, which may be several times off: that would bend the map, and pay for any term that leads back to it.
        side_px = max(calibration.width, calibration.height)
        likeliest_px = calibration.prior_focal_px if calibration.source == "exif" else USUAL_FOCAL * side_px
        mean[FOCAL], deviation[FOCAL] = focal_px * (1 - np.log(focal_px / likeliest_px)), FOCAL_SPREAD * focal_px
    return mean, deviation
