"""Which images share a camera.

Those of one device and size do, and those of one size whose device is unknown. Photos tagged as upside down share
apart: if an editor turned them, and not the hand, their principal point is mirrored.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics, to_camera, to_intrinsics
from covimap.nodes.sfm.geometry.estimators.focal_length import USUAL_FOCAL
from covimap.nodes.sfm.mapping.options import CameraOptions
from covimap.nodes.sfm.scene.calibration import SIMPLEST, explained
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import NO_HINTS, PANORAMA, Camera, turn_size
from covimap.protocol.tables import Calibration, Photo

_UNKNOWN = "unknown"
_DISTORTED = {"SIMPLE_PINHOLE": "RADIAL", "PINHOLE": "OPENCV"}
_NAME = re.compile(r"(.*) (\d+)x(\d+)( cropped)?( upside down)?( portrait)?(?: \[(.*)\])?", re.DOTALL)


@dataclass(frozen=True)
class Group:
    """A camera's identity. `name` is its stored form. The size is in the sensor's frame."""

    device: str
    width: int
    height: int
    cropped: bool = False
    upside_down: bool = False
    portrait: bool = False  # noted only at the shape of a panorama, which a portrait cannot be
    sensor: str = ""  # one of several cameras that ran together

    @classmethod
    def of_photo(cls, photo: Photo) -> "Group":
        size = turn_size(photo.width, photo.height, photo.turns)
        hints = ", refined" * photo.hints.refine
        hints += "" if photo.hints.readout_s is None else f", read out in {1000 * photo.hints.readout_s:g} ms"
        sensor = photo.hints.sensor.name if photo.hints.sensor else ""
        if photo.camera is not None:
            return cls(f"{photo.camera}{hints}", *size, sensor=sensor)
        device = f"{photo.device}, as {photo.lens_model}" if photo.lens_model else photo.device
        device = f"{device or _UNKNOWN}{hints}" if hints else device
        device = device or ("a rig's camera" if photo.slot else "")
        return cls(device, *size, photo.cropped, photo.turns == 2, photo.height == 2 * photo.width, sensor)

    @classmethod
    def of_camera(cls, calibration: Calibration) -> "Group":
        parts = _NAME.fullmatch(calibration.group)
        assert parts is not None
        device = "" if parts[1] == _UNKNOWN else parts[1]
        return cls(device, int(parts[2]), int(parts[3]), bool(parts[4]), bool(parts[5]), bool(parts[6]), parts[7] or "")

    @property
    def name(self) -> str:
        marks = " cropped" * self.cropped + " upside down" * self.upside_down + " portrait" * self.portrait
        return f"{self.device or _UNKNOWN} {self.width}x{self.height}{marks}" + f" [{self.sensor}]" * bool(self.sensor)


def camera_for(scene: Reconstruction, photo: Photo, options: CameraOptions) -> int:
    group = Group.of_photo(photo)
    if (shared := scene.groups.get(group.name)) is not None:
        return shared
    camera = _first_camera(scene, group, photo, options)
    if photo.hints != NO_HINTS:
        known = explained(replace(scene.calibrations[camera], hints=photo.hints, undivided=bool(photo.slot)))
        scene.set_camera(camera, known, to_intrinsics(known.camera, photo.hints.readout_s or 0.0))
    return camera


def _first_camera(scene: Reconstruction, group: Group, photo: Photo, options: CameraOptions) -> int:
    if photo.camera is not None and photo.hints.refine and photo.camera.model != PANORAMA:
        return add_camera(scene, group, _with_radial_terms(photo.camera), focal_known=True, maker=True)
    if photo.camera is not None:
        return add_camera(scene, group, photo.camera, fixed=True)
    named = photo.lens_model or options.model.removeprefix("auto")
    if photo.maker is not None and not named:
        return add_camera(scene, group, photo.maker, focal_known=True, maker=True)
    camera = nominal_camera(photo, named or SIMPLEST)
    readings = photo.focal_readings_px() if photo.other_focals_px else ()
    return add_camera(scene, group, camera, focal_known=bool(photo.focal_px), named=bool(named), readings=readings)


def _with_radial_terms(camera: Camera) -> Camera:
    """Return the same camera in a model with distortion, of which even a rectified image keeps a little."""
    return to_camera(to_intrinsics(camera), _DISTORTED.get(camera.model, camera.model))


def add_camera(
    scene: Reconstruction,
    group: Group,
    camera: Camera,
    *,
    fixed: bool = False,
    focal_known: bool = False,
    named: bool = True,
    maker: bool = False,
    readings: tuple[float, ...] = (),
) -> int:
    intrinsics = to_intrinsics(camera)
    calibration = Calibration(
        camera, group.width, group.height, group.name, "guess", float(intrinsics[FOCAL]), named=named
    )
    calibration.source = "given" if fixed else "exif" if focal_known else "guess"
    calibration.cropped, calibration.maker = group.cropped, camera if maker else None
    calibration.extras = ("centre",) if group.cropped or maker else ()
    calibration.focal_readings_px = readings
    return scene.add_camera(explained(calibration), intrinsics)


def nominal_camera(photo: Photo, model: str) -> Camera:
    """In the sensor's frame, from what the file says."""
    width, height = turn_size(photo.width, photo.height, photo.turns)
    return to_camera(plain_intrinsics(model, photo.focal_px or USUAL_FOCAL * max(width, height), width, height), model)


def likely_camera(calibrations: Iterable[Calibration], photo: Photo) -> Camera:
    """For a photo outside the map: the map's camera for its device, else EXIF's, else one of the same size.

    Where each image has its own, it is the one of middling focal length.
    """
    size = turn_size(photo.width, photo.height, photo.turns)
    alike = [known for known in calibrations if (known.width, known.height) == size and known.images != 0]
    own = [known for known in alike if photo.device and Group.of_photo(photo).device == Group.of_camera(known).device]
    if not (known_ones := own or (alike if photo.focal_px is None else [])):
        return nominal_camera(photo, photo.lens_model or SIMPLEST)
    group = sorted((known for known in known_ones if known.group == known_ones[0].group), key=lambda k: k.camera.params)
    return next((known for known in group if not known.alone), group[len(group) // 2]).camera


def current_camera(scene: Reconstruction, camera: int) -> Camera:
    """A given one keeps its exact numbers."""
    known = scene.calibrations[camera]
    return known.camera if known.source == "given" else to_camera(scene.arrays.intrinsics[camera], known.camera.model)
