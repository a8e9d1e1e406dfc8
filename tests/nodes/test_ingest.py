import math
import random
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from PIL.TiffImagePlugin import IFDRational

from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.protocol.cameras import parse_camera
from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import CovimapError
from covimap.protocol.formats import exif
from covimap.protocol.tables import Photo
from covimap.tools.bench.variants import encoded, exif_block

PHONE = {Base.Make: "Maker", Base.Orientation: 6, Base.FocalLengthIn35mmFilm: 28}
PHONE |= {Base.ExifImageWidth: 4000, Base.ExifImageHeight: 3000}


@pytest.fixture(scope="module")
def image(photos):
    return Image.open(photos.path / "view-000.jpg").convert("RGB")


def test_portrait_and_landscape_share_a_sensor(image):
    portrait = inspect(encoded(image, tags={Base.Orientation: 6}), "a.jpg", "", None)
    assert (portrait.width, portrait.height, portrait.turns, portrait.plain) == (360, 480, 3, False)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({Base.FocalLengthIn35mmFilm: 36}, 1200),
        ({Base.FocalLength: 5.0, Base.FocalPlaneXResolution: 12700.0, Base.ExifImageWidth: 2400}, 1250),
        ({Base.FocalLengthIn35mmFilm: 0, Base.FocalLength: "wide"}, None),
        ({Base.FocalLengthIn35mmFilm: 65535}, None),
    ],
)
def test_the_focal_prior_is_in_the_pixels_of_the_file(tags, expected):
    assert exif.focal_readings(tags, 1200, 800) == pytest.approx([expected] if expected else [])


@pytest.mark.parametrize(
    ("size", "tags", "expected"),
    [
        ((1600, 1200), {}, [924.5]),
        ((1600, 900), {}, [924.5, 848.6]),
        ((900, 1600), {}, [924.5, 848.6]),
        ((1200, 1200), {}, [924.5, 784.5]),
        ((1600, 1300), {}, [953.0]),
        ((1600, 1200), {Base.DigitalZoomRatio: 1.02}, [924.5]),
        ((1600, 1200), {Base.DigitalZoomRatio: 2, Base.Make: "Apple"}, [924.5, 1849]),
        ((1600, 900), {Base.DigitalZoomRatio: 2, Base.Make: "Google"}, [1849, 1697.2, 924.5, 848.6]),
    ],
)
def test_a_crop_of_the_sensor_and_a_digital_zoom_each_allow_two_readings(size, tags, expected):
    assert exif.focal_readings({Base.FocalLengthIn35mmFilm: 20} | tags, *size) == pytest.approx(expected, abs=0.1)


def test_a_pixels_digital_zoom_is_added_to_its_focal_length():
    photo = inspect((Path(__file__).parents[1] / "fixtures" / "zoom2.jpg").read_bytes(), "zoom2.jpg", "", None)
    assert photo.focal_readings_px() == pytest.approx([555, 277], abs=1)


def test_a_lens_setting_is_part_of_the_device():
    phone = {Base.Make: "Maker\0", Base.Model: "Phone"}
    assert exif.device(phone | {Base.FocalLength: 4.2}) != exif.device(phone | {Base.FocalLength: 6.0})
    assert exif.device({}) == ""


def test_a_position_has_its_signs():
    gps = {GPS.GPSLatitude: (33, 30, 0), GPS.GPSLatitudeRef: "S", GPS.GPSLongitude: (70, 15, 0)}
    gps |= {GPS.GPSLongitudeRef: "W", GPS.GPSAltitude: 5, GPS.GPSAltitudeRef: b"\x01"}
    assert exif.position({IFD.GPSInfo: gps}) == (-33.5, -70.25, -5)


def position_in_a_file(image, tags):
    gps = {GPS.GPSLatitude: (31.0, 30.0, 0.0), GPS.GPSLongitude: (35.0, 15.0, 0.0), GPS.GPSAltitude: 430.0}
    return inspect(encoded(image, tags={IFD.GPSInfo: gps | tags}), "a.jpg", "", None).gps


@pytest.mark.parametrize(("reference", "altitude"), [(0, 430), (1, -430), (2, 430), (3, -430)])
def test_each_altitude_reference_of_exif_3_has_its_sign(image, reference, altitude):
    assert position_in_a_file(image, {GPS.GPSAltitudeRef: bytes([reference])}) == (31.5, 35.25, altitude)


def test_a_void_position_is_not_used(image):
    assert position_in_a_file(image, {GPS.GPSStatus: "A"}) == (31.5, 35.25, 430)
    assert position_in_a_file(image, {GPS.GPSStatus: "V"}) is None


@pytest.mark.parametrize(("south", "below", "void"), [("s", 3, "v"), (b"S\0", "3", b"V\0"), ("South", b"1", "Void")])
def test_gps_codes_are_read_in_whatever_type_they_were_written(south, below, void):
    gps = {GPS.GPSLatitude: (33, 30, 0), GPS.GPSLatitudeRef: south, GPS.GPSLongitude: (70, 15, 0)}
    for altitude in (5, -5):
        found = exif.position({IFD.GPSInfo: gps | {GPS.GPSAltitude: altitude, GPS.GPSAltitudeRef: below}})
        assert found == (-33.5, 70.25, -5)
    assert exif.position({IFD.GPSInfo: gps | {GPS.GPSStatus: void}}) is None


def test_unusable_files_name_their_cause(image):
    whole = encoded(image)
    cases = [
        (b"", None, "empty"),
        (b"words, not pixels", None, "not an image"),
        (whole[: len(whole) // 2], None, "truncated"),
        (encoded(image.resize((20, 15))), None, "too small"),
        (encoded(image, "TIFF", {Base.NewSubfileType: 1}), None, "raw"),
        (whole, "PINHOLE,700,700,960,540", "does not fit 480 x 360"),
    ]
    for data, camera, cause in cases:
        with pytest.raises(CovimapError, match=cause):
            inspect(data, "a.jpg", "", parse_camera(camera))


def test_a_crop_voids_the_focal_length_and_a_resize_does_not(image):
    resized, crop = (inspect(encoded(i, tags=PHONE), "a", "", None) for i in (image, image.crop((0, 0, 400, 360))))
    assert resized.device and resized.focal_px == pytest.approx(388, abs=1)
    assert (crop.device, crop.focal_px) == ("", None)


@pytest.mark.parametrize(
    ("camera", "cause"),
    [
        ("PINHOLE,500,500,300,169", "principal point"),  # of 600 x 338 pixels
        ("PINHOLE,500,500,240,135", "principal point"),  # of the same device's 16:9 video
        ("PINHOLE,26,26,240,180", "not millimetres"),
    ],
)
def test_a_camera_of_another_size_is_refused(image, camera, cause):
    with pytest.raises(CovimapError, match=cause):
        inspect(encoded(image), "a.jpg", "", parse_camera(camera))


def test_a_given_camera_serves_portraits_too(image):
    camera = parse_camera("PINHOLE,500,500,250,170")
    assert [inspect(encoded(image, tags={Base.Orientation: tag}), "a", "", camera).turns for tag in (1, 6, 8)] == [
        0,
        3,
        1,
    ]


@pytest.mark.filterwarnings("ignore")
def test_damaged_exif_never_costs_the_photo(image):
    chance, small, upright = random.Random(0), image.reduce(6), 0
    whole = exif_block(PHONE | {IFD.GPSInfo: {GPS.GPSLatitude: (1.0, 2.0, 3.0), GPS.GPSLongitude: (4.0, 5.0, 6.0)}})
    for _ in range(600):
        block = bytearray(whole[: chance.choice([None, chance.randrange(7, len(whole))])])
        for _ in range(chance.randrange(4)):
            block[chance.randrange(6, len(block))] = chance.choice([0, 1, 2, 5, 7, 12, 255, chance.randrange(256)])
        photo = inspect(encoded(small, exif=bytes(block)), "a.jpg", "", None)
        assert unpack(pack(photo), Photo) == photo
        upright += photo.height > photo.width
    assert 300 < upright < 600


NUMBERS = st.floats() | st.integers() | st.builds(IFDRational, st.integers(-9, 9999), st.integers(0, 9))
VALUES = NUMBERS | st.text(max_size=4) | st.binary(max_size=4) | st.tuples(NUMBERS, NUMBERS, NUMBERS) | st.none()
READ = [Base.Make, Base.FocalLength, Base.FocalLengthIn35mmFilm, Base.DigitalZoomRatio, Base.FocalPlaneXResolution]
READ += [Base.FocalPlaneResolutionUnit, Base.ExifImageWidth, Base.ExifImageHeight]


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.fixed_dictionaries(dict.fromkeys(READ, VALUES)), st.fixed_dictionaries(dict.fromkeys(range(1, 7), VALUES)))
def test_any_tags_give_a_plausible_answer_or_none(tags, gps):
    assert exif.device(tags).isprintable() and exif.is_cropped(tags, 1200, 800) in (True, False)
    assert all(240 <= focal <= 60_000 for focal in exif.focal_readings(tags, 1200, 800))
    latitude, longitude, altitude = exif.position({IFD.GPSInfo: gps}) or (0, 0, 0)
    assert abs(latitude) <= 90 and abs(longitude) <= 180 and math.isfinite(altitude or 0)
