"""Which images share a camera.

Those of one device and size do, and those of one size whose device is unknown. Photos tagged as upside down share
apart: if an editor turned them, and not the hand, their principal point is mirrored.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from covimap.nodes.geometry.cameras.layout import FOCAL
from covimap.nodes.geometry.cameras.models import plain_lens, to_camera, to_lens
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.options import CameraOptions
from covimap.protocol.cameras import Camera, turn_size
from covimap.protocol.tables import Calibration, Photo

USUAL_FOCAL = 1.0  # times the longer side: between a phone's 0.8 and COLMAP's default of 1.2
_UNKNOWN = "unknown"
_NAME = re.compile(r"(.*) (\d+)x(\d+)( cropped)?( upside down)?", re.DOTALL)


@dataclass(frozen=True)
class Group:
    """A camera's identity. `name` is its stored form. The size is in the sensor's frame."""

    device: str
    width: int
    height: int
    cropped: bool = False
    upside_down: bool = False

    @classmethod
    def of_photo(cls, photo: Photo) -> "Group":
        size = turn_size(photo.width, photo.height, photo.turns)
        if photo.camera is not None:
            return cls(str(photo.camera), *size)
        return cls(photo.device, *size, photo.cropped, photo.turns == 2)

    @classmethod
    def of_camera(cls, calibration: Calibration) -> "Group":
        parts = _NAME.fullmatch(calibration.group)
        assert parts is not None
        device = "" if parts[1] == _UNKNOWN else parts[1]
        return cls(device, int(parts[2]), int(parts[3]), bool(parts[4]), bool(parts[5]))

    @property
    def name(self) -> str:
        marks = " cropped" * self.cropped + " upside down" * self.upside_down
        return f"{self.device or _UNKNOWN} {self.width}x{self.height}{marks}"


def shared_camera(calibrations: Iterable[Calibration], group: Group) -> int | None:
    name = group.name
    return next((n for n, known in enumerate(calibrations) if known.group == name and not known.alone), None)


def camera_for(scene: Scene, photo: Photo, options: CameraOptions) -> int:
    group = Group.of_photo(photo)
    if (shared := shared_camera(scene.calibrations, group)) is not None:
        return shared
    if photo.camera is not None:
        return add_camera(scene, group, photo.camera, fixed=True)
    return add_camera(scene, group, nominal_camera(photo, options.model), focal_known=bool(photo.focal_px))


def add_camera(scene: Scene, group: Group, camera: Camera, *, fixed: bool = False, focal_known: bool = False) -> int:
    lens = to_lens(camera)
    calibration = Calibration(camera, group.width, group.height, group.name, "guess", float(lens[FOCAL]))
    calibration.source = "given" if fixed else "exif" if focal_known else "guess"
    calibration.cropped = group.cropped
    return scene.add_camera(calibration, lens)


def nominal_camera(photo: Photo, model: str) -> Camera:
    """In the sensor's frame, from what the file says."""
    width, height = turn_size(photo.width, photo.height, photo.turns)
    return to_camera(plain_lens(model, photo.focal_px or USUAL_FOCAL * max(width, height), width, height), model)


def likely_camera(calibrations: Iterable[Calibration], photo: Photo) -> Camera:
    """For a photo outside the map: the map's camera for its device, else EXIF's, else one of the same size."""
    size = turn_size(photo.width, photo.height, photo.turns)
    alike = [known for known in calibrations if (known.width, known.height) == size and not known.alone]
    if photo.device and (own := [known for known in alike if Group.of_camera(known).device == photo.device]):
        return own[0].camera
    return alike[0].camera if alike and photo.focal_px is None else nominal_camera(photo, CameraOptions().model)


def current_camera(scene: Scene, camera: int) -> Camera:
    """A given one keeps its exact numbers."""
    known = scene.calibrations[camera]
    return known.camera if known.source == "given" else to_camera(scene.arrays.lens[camera], known.camera.model)
