"""Decide whether a file is a usable photo, and describe it."""

from covimap.nodes.sfm.decoding import geotags
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.protocol.cameras import PANORAMA, Camera, turn_size
from covimap.protocol.errors import CovimapError
from covimap.protocol.formats import exif, xmp
from covimap.protocol.tables import Photo

MIN_SIDE_PX = 48
_MAX_CENTRE_OFFSET = 0.15  # of the image's side, between its centre and a given principal point
_MAX_CENTRE_SHIFT = 0.09  # the same, of the longer side; a 16:9 camera is further off in a 4:3 image
_MIN_FOCAL = 0.1  # of the longer side; a circular fisheye has about twice that
_TURNS_TO_SENSOR = {3: 2, 5: 3, 6: 3, 7: 1, 8: 1}  # by EXIF orientation


def inspect(data: bytes, name: str, digest: str, camera: Camera | None) -> Photo:
    """Check that the file is a usable photo, and return its record. Raises CovimapError with the cause if not."""
    picture = Picture(data, name)
    width, height = picture.width, picture.height
    check_size(width, height)
    picture.pixels(scale=1 / 8)  # only decoding shows that a file is truncated
    if camera is None and xmp.is_panorama(picture.xmp, width, height):
        camera = Camera(PANORAMA, ())
    given, lens_model = camera_fields(camera)
    if panorama := camera is not None and camera.model == PANORAMA:
        check_camera(given or Camera(PANORAMA, ()), width, height)
    cropped = not panorama and exif.is_cropped(picture.exif, width, height)  # to an unknown angle of view
    turns = 0 if panorama else _turns_to_fit(picture, given)
    focals = () if cropped or panorama else exif.focal_readings(picture.exif, width, height)
    focal_px, maker = next(iter(focals), None), None
    if not (given or cropped or panorama):
        sensor = turn_size(width, height, turns)
        maker = xmp.maker_camera(picture.xmp, *sensor, exif.recorded_size(picture.exif), focal_px)
    return Photo(
        name=name,
        digest=digest,
        width=width,
        height=height,
        turns=turns,
        plain=picture.plain,
        device="" if cropped else exif.device(picture.exif),
        focal_px=focal_px,
        camera=given,
        cropped=cropped,
        lens_model=lens_model,
        maker=maker,
        taken=exif.taken(picture.exif),
        other_focals_px=focals[1:],
    ).at(geotags.position(picture.exif, picture.xmp))


def camera_fields(camera: Camera | None) -> tuple[Camera | None, str]:
    """Return the `camera` and `lens_model` fields of a `Photo`: a camera without parameters is only a model name."""
    return (camera, "") if camera is None or camera.params else (None, camera.model)


def _turns(picture: Picture) -> int:
    """Return the quarter turns from the upright image to the sensor, which is landscape.

    A portrait without an orientation tag is assumed to have been held the usual way.
    """
    tagged = _TURNS_TO_SENSOR.get(picture.orientation, 0)
    if picture.height > picture.width:
        return tagged if tagged % 2 else _TURNS_TO_SENSOR[6]
    return 0 if tagged % 2 else tagged


def _turns_to_fit(picture: Picture, camera: Camera | None) -> int:
    """Return the quarter turns to the image that a given camera describes: upright, unless turned fits far better."""
    if camera is None:
        return _turns(picture)
    as_upright = _centre_offset(camera, picture.width, picture.height)
    turned = _centre_offset(camera, picture.height, picture.width)
    if turned <= _MAX_CENTRE_OFFSET and turned + _MAX_CENTRE_OFFSET / 2 < as_upright:
        check_camera(camera, picture.height, picture.width)
        return _turns(picture) | 1
    check_camera(camera, picture.width, picture.height)
    return 0


def _centre_offset(camera: Camera, width: int, height: int) -> float:
    named = camera.named()
    return max(abs(named["cx"] / width - 0.5), abs(named["cy"] / height - 0.5))


def check_camera(camera: Camera, width: int, height: int) -> None:
    if camera.model == PANORAMA:
        if width <= height or camera.params not in ((), (width, height)):
            raise CovimapError(
                f"the camera does not fit {width} x {height} pixels; a panorama is wider than high, "
                f"and its numbers are its size: give {PANORAMA} alone"
            )
        return
    if not camera.params:
        return
    named, longer = camera.named(), max(width, height)
    shift = max(abs(named["cx"] - width / 2), abs(named["cy"] - height / 2))
    if _centre_offset(camera, width, height) > _MAX_CENTRE_OFFSET or shift > _MAX_CENTRE_SHIFT * longer:
        raise CovimapError(
            f"the camera's principal point ({named['cx']:g}, {named['cy']:g}) does not fit "
            f"{width} x {height} pixels; give the camera for this size, or leave it out"
        )
    if (focal := min(value for key, value in named.items() if key.startswith("f"))) < _MIN_FOCAL * longer:
        raise CovimapError(
            f"the camera's focal length {focal:g} does not fit {width} x {height} pixels; "
            "give it in pixels, not millimetres"
        )


def check_size(width: int, height: int) -> None:
    if min(width, height) < MIN_SIDE_PX:
        raise CovimapError(f"{width} x {height} pixels is too small; each side needs at least {MIN_SIDE_PX}")
