"""COLMAP's camera models. The centre of the top-left pixel is (0.5, 0.5)."""

import math

import msgspec
import numpy as np

from covimap.protocol.errors import UsageError
from covimap.protocol.rigs import Sensor

FISHEYE, PANORAMA = "OPENCV_FISHEYE", "EQUIRECTANGULAR"
_MAX_READOUT_MS = 500
MODELS: dict[str, tuple[str, ...]] = {
    "SIMPLE_PINHOLE": ("f", "cx", "cy"),
    "PINHOLE": ("fx", "fy", "cx", "cy"),
    "SIMPLE_RADIAL": ("f", "cx", "cy", "k1"),
    "RADIAL": ("f", "cx", "cy", "k1", "k2"),
    "OPENCV": ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2"),
    "OPENCV_FISHEYE": ("fx", "fy", "cx", "cy", "k1", "k2", "k3", "k4"),
    "FULL_OPENCV": ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    "EQUIRECTANGULAR": ("w", "h"),
}


class Camera(msgspec.Struct, frozen=True):
    """A model and its parameters, in the order of `MODELS`. Without any, it names the model to calibrate in."""

    model: str
    params: tuple[float, ...]

    def __post_init__(self) -> None:
        names = MODELS.get(self.model)
        if names is None:
            raise ValueError(f"unknown model {self.model!r}; choose from {', '.join(MODELS)}")
        if not self.params:
            return
        if len(self.params) != len(names):
            raise ValueError(
                f"{self.model} takes {len(names)} numbers ({','.join(names)}) or none, not {len(self.params)}"
            )
        if not all(map(math.isfinite, self.params)):
            raise ValueError("every parameter must be a finite number")
        if any(value <= 0 for name, value in self.named().items() if name.startswith("f")):
            raise ValueError("the focal length must be positive")
        if self.model == PANORAMA and min(self.params) <= 0:
            raise ValueError("the size must be positive")

    def named(self) -> dict[str, float]:
        return dict(zip(MODELS[self.model], self.params, strict=True))

    def turned(self, width: int, height: int, turns: int) -> "Camera":
        """Return this camera of `width` x `height` pixels as it is after clockwise quarter turns of its image."""
        if self.model == PANORAMA:
            if turns % 2:
                raise ValueError("no camera model describes a panorama on its side")
            return self
        p = self.named()
        for _ in range(turns % 4):
            p["cx"], p["cy"] = height - p["cy"], p["cx"]
            if "fx" in p:
                p["fx"], p["fy"] = p["fy"], p["fx"]
            if "p1" in p:
                p["p1"], p["p2"] = p["p2"], -p["p1"]
            width, height = height, width
        return Camera(self.model, tuple(p.values()))


class CameraHints(msgspec.Struct, frozen=True):
    """What the user says of a camera beside its model: its readout time, and whether to `refine` given intrinsics."""

    readout_s: float | None = None  # None if it is to be found, and 0 for a global shutter
    refine: bool = False
    sensor: Sensor | None = None


NO_HINTS = CameraHints()


def parse_hints(readout_ms: float | None, refine: bool, camera: Camera | None) -> CameraHints:
    if readout_ms is not None and not abs(readout_ms) <= _MAX_READOUT_MS:
        raise UsageError(f"a readout time of {readout_ms:g} ms is not possible; most sensors take 5 to 70")
    if refine and not (camera and camera.params):
        raise UsageError(
            "only a camera that is given with its parameters can be refined; any other is calibrated anyway"
        )
    return CameraHints(None if readout_ms is None else readout_ms / 1000, refine)


def parse_camera(spec: str | None) -> Camera | None:
    """Parse text such as `PINHOLE,707.09,707.09,602.39,183.61`, or a model's name alone."""
    if spec is None:
        return None
    model, *numbers = (part.strip() for part in spec.strip("\ufeff \t\r\n").split(","))
    try:
        return Camera(model.upper(), tuple(float(number) for number in numbers))
    except ValueError as error:
        raise UsageError(f"camera {spec!r}: {error}") from None


def turn_size(width: int, height: int, turns: int) -> tuple[int, int]:
    return (height, width) if turns % 2 else (width, height)


def turn_pixels(xy: np.ndarray, width: int, height: int, turns: int) -> np.ndarray:
    """Return where pixels (n, 2) of a `width` x `height` image lie after clockwise quarter turns."""
    for _ in range(turns % 4):
        xy = np.column_stack([height - xy[:, 1], xy[:, 0]])
        width, height = height, width
    return xy


def turn_rotation(turns: int) -> np.ndarray:
    """Return `turned_from_cam` (3, 3), the rotation of a camera whose image gets clockwise quarter turns."""
    return np.linalg.matrix_power(np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]), turns % 4)
