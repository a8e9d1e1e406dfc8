"""The cameras that a photo outside the map may have been taken with."""

from covimap.nodes.sfm.mapping.calibration.groups import likely_camera, nominal_camera
from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera, turn_size
from covimap.protocol.tables import Calibration, Photo

_USUAL_FISHEYE = 0.4  # focal length over the longer side: 143 degrees


def possible_cameras(calibrations: list[Calibration], photo: Photo) -> list[Camera]:
    """Return the cameras that a photo may have, in the sensor's frame, the likeliest first."""
    width, height = turn_size(photo.width, photo.height, photo.turns)
    panorama = Camera(PANORAMA, (width, height))
    if photo.camera or photo.lens_model == PANORAMA:
        return [photo.camera or panorama]
    fitting = [known for known in calibrations if known.camera.model != PANORAMA]
    if photo.lens_model:
        fitting = [known for known in fitting if known.camera.model == photo.lens_model]
    likely = likely_camera(fitting, photo)
    calibrated = any(known.camera == likely for known in fitting)
    fisheye = Camera(FISHEYE, (*[_USUAL_FISHEYE * width] * 2, width / 2, height / 2, 0, 0, 0, 0))
    if photo.lens_model:
        nominal = fisheye if photo.lens_model == FISHEYE else nominal_camera(photo, photo.lens_model)
        return [likely if calibrated else nominal]
    found = [likely if calibrated else photo.maker or likely]
    if not (calibrated and photo.device):  # a size alone does not tell the kind of lens
        found.append(nominal_camera(photo, "SIMPLE_RADIAL") if found[0].model == FISHEYE else fisheye)
    return [*found, panorama] if photo.width == 2 * photo.height else found
