"""What the user says of a rig's cameras, and which of their images are of one moment."""

import math

import msgspec
import numpy as np


class Sensor(msgspec.Struct, frozen=True):
    """Camera `number` of a `rig`, counted from 0. Without a rig, it only has intrinsics of its own.

    `cam_from_rig` is 3 x 4 numbers by row, in metres, if it is given. `baseline_m` lies between cameras 0 and 1.
    """

    name: str
    rig: str = ""
    number: int = 0
    cam_from_rig: tuple[float, ...] = ()
    baseline_m: float | None = None

    def __post_init__(self) -> None:
        if len(self.cam_from_rig) not in (0, 12) or not all(map(math.isfinite, self.cam_from_rig)):
            raise ValueError("a camera's pose in its rig must be 3 x 4 finite numbers")
        if self.number < 0 or not (self.baseline_m is None or 0 < self.baseline_m < math.inf):
            raise ValueError("a rig's baseline must be a positive number of metres")

    def given_pose(self) -> np.ndarray | None:
        return np.reshape(self.cam_from_rig, (3, 4)) if self.cam_from_rig else None


class RigSlot(msgspec.Struct, frozen=True):
    """The images of one rig with the same `moment` are one frame."""

    sensor: Sensor
    moment: str

    @classmethod
    def at_time(cls, sensor: Sensor | None, time: float) -> "RigSlot | None":
        return cls(sensor, f"{time:.3f}") if sensor and sensor.rig else None
