"""What the user and the file say of a lens, as ingest stores it."""

import io

import pytest
from PIL import Image
from PIL.ExifTags import Base
from PIL.PngImagePlugin import PngInfo

from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.protocol import tables
from covimap.protocol.cameras import Camera, parse_camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.tools.bench.variants import exif_block
from tests.support import covimap

SPHERE = {"GPano:ProjectionType": "equirectangular"}
SPHERE |= {"GPano:FullPanoWidthPixels": 4000, "GPano:FullPanoHeightPixels": 2000}
SPHERE |= {"GPano:CroppedAreaImageWidthPixels": 4000, "GPano:CroppedAreaImageHeightPixels": 2000}
DJI = {"drone-dji:DewarpData": "2020-01-01;1200,1190,-20,12,-0.3,0.1,0.001,0.002,-0.03", "drone-dji:DewarpFlag": 0}
CENTRE = {"drone-dji:CalibratedOpticalCenterX": 800.0, "drone-dji:CalibratedOpticalCenterY": 600.0}
RECORDED = {Base.ExifImageWidth: 1600, Base.ExifImageHeight: 1200}
QUARTER = (300, 297.5, 195, 153, -0.3, 0.1, 0.001, 0.002, -0.03, 0, 0, 0)


def photo(size, properties, tags=None, camera=None, kind="JPEG", elements=False):
    body = " ".join(f"<{k}>{v}</{k}>" if elements else f'{k}="{v}"' for k, v in properties.items())
    packet = f"<rdf:Description>{body}</rdf:Description>" if elements else f"<rdf:Description {body}/>"
    (text := PngInfo()).add_itxt("XML:com.adobe.xmp", packet)
    extra = {"PNG": {"pnginfo": text}, "TIFF": {"tiffinfo": {700: packet.encode()}}}.get(kind, {"xmp": packet.encode()})
    Image.new("RGB", size).save(file := io.BytesIO(), kind, **extra, **({"exif": exif_block(tags)} if tags else {}))
    return inspect(file.getvalue(), "a", "", parse_camera(camera))


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "HEIF", "AVIF"])
def test_tags_make_a_panorama(kind):
    assert photo((200, 100), SPHERE, kind=kind).lens_model == "EQUIRECTANGULAR"


def test_a_panorama_has_no_focal_length_and_is_never_turned():
    found = photo((200, 100), SPHERE, RECORDED | {Base.FocalLengthIn35mmFilm: 28, Base.Orientation: 3}, elements=True)
    assert (found.lens_model, found.focal_px, found.turns, found.cropped) == ("EQUIRECTANGULAR", None, 0, False)


def test_a_partial_panorama_is_refused_and_a_view_cut_from_one_is_a_photo():
    with pytest.raises(CovimapError, match="partial panorama, of 360 x 90 degrees"):
        photo((400, 100), SPHERE | {"GPano:CroppedAreaImageHeightPixels": 1000})
    assert photo((400, 300), SPHERE).lens_model == photo((200, 100), {}).lens_model == ""


def test_the_user_wins_over_the_file():
    named = photo((200, 100), SPHERE, camera="opencv_fisheye")
    assert (named.camera, named.lens_model) == (None, "OPENCV_FISHEYE")
    given = photo((400, 300), DJI | CENTRE, camera=",".join(["FULL_OPENCV", *map(str, QUARTER)]))
    assert (given.camera.params, given.lens_model, given.maker) == (QUARTER, "", None)


def test_a_given_panorama_must_fit():
    assert photo((200, 100), {}, camera="EQUIRECTANGULAR,200,100").camera == Camera("EQUIRECTANGULAR", (200, 100))
    for size, camera in (((200, 100), "EQUIRECTANGULAR,400,200"), ((100, 200), "EQUIRECTANGULAR")):
        with pytest.raises(CovimapError, match="does not fit"):
            photo(size, {}, camera=camera)


@pytest.mark.parametrize(
    ("properties", "tags"),
    [
        (DJI, RECORDED),
        (DJI | CENTRE, {Base.ExifImageWidth: 400, Base.ExifImageHeight: 300}),
        (DJI | CENTRE, {Base.Orientation: 6}),
    ],
)
def test_a_makers_calibration_is_in_the_sensors_frame_and_the_files_pixels(properties, tags):
    assert photo((400, 300), properties, tags).maker == Camera("FULL_OPENCV", QUARTER)


@pytest.mark.parametrize(
    ("size", "properties"),
    [
        ((400, 300), DJI | CENTRE | {"drone-dji:DewarpFlag": 1}),
        ((400, 300), DJI | CENTRE | {"drone-dji:DewarpData": "2020-01-01;1200,nan,x"}),
        ((400, 225), DJI | CENTRE),
        ((400, 300), DJI),
    ],
    ids=["dewarped", "malformed", "cropped", "resized without a record"],
)
def test_a_calibration_of_other_pixels_is_ignored(size, properties):
    assert photo(size, properties, {Base.FocalLengthIn35mmFilm: 26}).maker is None


def test_a_real_drone_and_a_real_panorama(data):
    drone, sphere = (min((data / name / "images").iterdir()).read_bytes() for name in ("rtk", "flat-360"))
    assert inspect(drone, "a", "", None).maker.params[:5] == pytest.approx((1973.1, 1955.7, 781, 638.6, -0.42), abs=0.1)
    assert inspect(sphere, "a", "", None).lens_model == "EQUIRECTANGULAR"


def test_a_named_model_reaches_photos_and_frames(photos, video, tmp_path):
    covimap("run", photos.path / "view-000.jpg", video.path, "--map", tmp_path / "a.map", "--camera", "RADIAL")
    with reading(MapFolder.open(tmp_path / "a.map").store("ingest")) as txn:
        stored = {(p.frame is None, p.camera, p.lens_model) for p in tables.PHOTOS.by_id(txn).values()}
    assert stored == {(True, None, "RADIAL"), (False, None, "RADIAL")}
