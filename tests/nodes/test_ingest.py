import io

import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from covimap.nodes.common.pictures import Picture
from covimap.nodes.ingest import exif
from covimap.nodes.ingest.inspection import inspect
from covimap.protocol.cameras import parse_camera
from covimap.protocol.errors import CovimapError

T = Image.Transpose
STORED_BY = {2: T.FLIP_LEFT_RIGHT, 3: T.ROTATE_180, 4: T.FLIP_TOP_BOTTOM, 5: T.TRANSPOSE, 6: T.ROTATE_90}
STORED_BY |= {7: T.TRANSVERSE, 8: T.ROTATE_270}


@pytest.fixture(scope="module")
def image(photos):
    return Image.open(photos.path / "view-000.jpg").convert("RGB")


def encoded(image, kind="JPEG", tags=None, **options):
    file, block = io.BytesIO(), Image.Exif()
    block.update(tags or {})
    image.save(file, kind, **options, **({"exif": block} if tags else {}))
    return file.getvalue()


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", STORED_BY)
def test_every_orientation_is_read_upright(image, kind, orientation):
    picture = Picture(encoded(image.transpose(STORED_BY[orientation]), kind, {Base.Orientation: orientation}))
    assert (picture.width, picture.height) == image.size
    assert np.abs(picture.pixels().astype(int) - np.asarray(image)).mean() < 6


def test_heic_is_turned_once(data):
    picture = Picture((data / "formats" / "iphone.HEIC").read_bytes())
    assert picture.pixels().shape == (picture.height, picture.width, 3)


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
    assert exif.focal_px(tags, 1200, 800) == pytest.approx(expected)


def test_a_lens_setting_is_part_of_the_device():
    phone = {Base.Make: "Maker\0", Base.Model: "Phone"}
    assert exif.device(phone | {Base.FocalLength: 4.2}) != exif.device(phone | {Base.FocalLength: 6.0})
    assert exif.device({}) == ""


def test_a_position_has_its_signs():
    gps = {GPS.GPSLatitude: (33, 30, 0), GPS.GPSLatitudeRef: "S", GPS.GPSLongitude: (70, 15, 0)}
    gps |= {GPS.GPSLongitudeRef: "W", GPS.GPSAltitude: 5, GPS.GPSAltitudeRef: b"\x01"}
    assert exif.position({IFD.GPSInfo: gps}) == (-33.5, -70.25, -5)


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
