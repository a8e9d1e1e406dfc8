"""The steps from one hypothesis about a camera to the next."""

from dataclasses import dataclass
from typing import Literal

from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics, to_camera
from covimap.nodes.sfm.scene.calibration import ROLLING, model_for
from covimap.protocol.tables import Calibration

_OF_ANY_MODEL = ("focal", "aspect", "centre", ROLLING)


@dataclass(frozen=True)
class Change:
    """Give a camera the extra term, the term of its own or the model that `name` stands for, or take it away."""

    kind: Literal["extra", "own", "model"]
    name: str
    present: bool = True

    def __call__(self, calibration: Calibration) -> Calibration:
        if self.kind == "own":
            if calibration.undivided:
                return calibration
            own = self._toggled(calibration.own if calibration.alone else ())
            return replace(calibration, own=own, alone=bool(own))
        if self.kind == "model":
            return _in_model(self.name, calibration, tuple(e for e in calibration.extras if e in _OF_ANY_MODEL))
        extras = self._toggled(calibration.extras)
        if self.name == "tangential" and self.present:  # or it would stand in for that, and turn every camera a little
            extras = tuple(sorted({*extras, "centre"}))
        if calibration.named:
            return replace(calibration, extras=extras)
        return _in_model(calibration.camera.model, calibration, extras)

    def _toggled(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(sorted({*names, self.name} if self.present else set(names) - {self.name}))


def _in_model(base: str, calibration: Calibration, extras: tuple[str, ...]) -> Calibration:
    """Only the model's name counts: the numbers are in the lens."""
    model, camera = model_for(base, extras), calibration.camera
    if model != camera.model:
        camera = to_camera(
            plain_intrinsics(model, calibration.prior_focal_px, calibration.width, calibration.height), model
        )
    return replace(calibration, camera=camera, extras=extras)
