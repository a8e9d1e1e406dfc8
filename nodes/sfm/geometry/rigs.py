"""Fit rigs to the poses of their images. A rig's calibration follows from those, so it is not stored."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres, compose, invert, nearest_rotation
from covimap.protocol.rigs import RigSlot, Sensor

MAX_DEVIATION = np.radians(0.7)  # of an image from its place in the rig; a shift counts as seen from the scene
_MIN_FITTING = 0.6  # of the frames that a camera shares with others


@dataclass(frozen=True)
class RigFit:
    """The rigs of one model. A rig's own frame is that of its first camera in the model.

    By image, `sensor` is a row of `sensors` and `cam_from_rig` (s, 3, 4), or -1 if it has no calibrated place in a rig.
    Images with one `frame` fit their rig; `misfits` had company and do not. A camera is `held` if its pose was given
    and fits, and `refuted` if it was given and does not.
    """

    sensors: list[Sensor]
    cam_from_rig: np.ndarray
    held: np.ndarray
    refuted: np.ndarray
    sensor: np.ndarray
    frame: np.ndarray
    misfits: np.ndarray
    metres_per_unit: float | None

    @property
    def tied(self) -> np.ndarray:
        """By image, whether it shares its frame."""
        return np.bincount(self.frame)[self.frame] > 1


def deviations(poses: np.ndarray, expected: np.ndarray, depth: float) -> np.ndarray:
    """Return the larger of the turn and the shift between poses (n, 3, 4), in radians."""
    difference = compose(poses, invert(expected))
    turn = np.linalg.norm(difference[:, :, :3] - np.eye(3), axis=(1, 2)) / np.sqrt(2)
    return np.maximum(turn, np.linalg.norm(difference[:, :, 3], axis=1) / depth)


def _typical(poses: np.ndarray) -> np.ndarray:
    middle = np.median(poses, axis=0)
    return np.column_stack([nearest_rotation(middle[:, :3]), middle[:, 3]])


def fit_rigs(poses: np.ndarray, slots: Sequence[RigSlot | None], depth: float, *, use_given: bool = True) -> RigFit:
    """Calibrate each rig by the median over its frames. `depth` is the distance to the scene."""
    rows: dict[tuple[str, int], dict[str, int]] = defaultdict(dict)  # by camera and moment
    sensors: dict[tuple[str, int], Sensor] = {}
    for row, slot in enumerate(slots):
        if slot is not None:
            sensors[key := (slot.sensor.rig, slot.sensor.number)] = slot.sensor
            rows[key].setdefault(slot.moment, row)
    keys = sorted(rows)
    cam_from_rig, sensor = np.tile(np.eye(3, 4), (len(keys), 1, 1)), np.full(len(poses), -1)
    frame, misfits = np.arange(len(poses)), np.zeros(len(poses), bool)
    leaders: dict[tuple[str, str], int] = {}  # by rig and moment, the image that gives the frame its pose
    waiting, begun = list(range(len(keys))), set[str]()

    def company(camera: int) -> list[tuple[int, int]]:
        rig = keys[camera][0]
        return [(row, leaders[rig, moment]) for moment, row in rows[keys[camera]].items() if (rig, moment) in leaders]

    while waiting:
        camera = next((camera for camera in waiting if company(camera)), waiting[0])
        waiting.remove(camera)
        if pairs := company(camera):
            own, others = np.array(pairs).T
            found = compose(poses[own], compose(invert(poses[others]), cam_from_rig[sensor[others]]))
            cam_from_rig[camera] = _typical(found)
            fits = deviations(found, cam_from_rig[camera], depth) < MAX_DEVIATION
            if fits.mean() < _MIN_FITTING:
                misfits[own] = True
                continue
            frame[own[fits]], misfits[own[~fits]] = others[fits], True
        elif keys[camera][0] in begun:
            continue
        begun.add(keys[camera][0])
        for moment, row in rows[keys[camera]].items():
            sensor[row] = camera
            leaders.setdefault((keys[camera][0], moment), row)
    listed = [sensors[key] for key in keys]
    calibrated = np.unique(sensor[sensor >= 0])
    held, refuted, metres = _compare_with_given(
        listed, cam_from_rig if use_given else cam_from_rig.copy(), calibrated, depth
    )
    return RigFit(listed, cam_from_rig, held, refuted, sensor, frame, misfits, metres)


def _compare_with_given(
    sensors: list[Sensor], cam_from_rig: np.ndarray, calibrated: np.ndarray, depth: float
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Put the given poses that fit into `cam_from_rig`. Return which are held, which refuted, and metres for a unit."""
    held, refuted = np.zeros((2, len(sensors)), bool)
    metres = None
    for rig in dict.fromkeys(sensor.rig for sensor in sensors):
        own = [camera for camera in calibrated.tolist() if sensors[camera].rig == rig]
        lengths = np.linalg.norm(centres(cam_from_rig[own]), axis=1)
        if not lengths.any():
            continue
        given = np.array([pose for camera in own if (pose := sensors[camera].given_pose()) is not None])
        if len(given) == len(own):
            given = compose(given, invert(given[0]))
            if scale := float(np.linalg.norm(centres(given)) / np.linalg.norm(lengths)):
                given[:, :, 3] /= metres or scale
            refuted[own] = deviations(given, cam_from_rig[own], depth) > 2 * MAX_DEVIATION
            if not refuted[own].any():
                cam_from_rig[own], held[own], metres = given, True, metres or scale or None
        elif [sensors[camera].number for camera in own[:2]] == [0, 1] and (baseline := sensors[own[1]].baseline_m):
            metres = metres or baseline / float(lengths[1])
    return held, refuted, metres
