import io
import random
import struct
import zlib

import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image, ImageFile, PngImagePlugin
from PIL.ExifTags import Base

from covimap.nodes.sfm.decoding import strips
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.protocol.errors import CovimapError
from covimap.tools.bench.variants import ENCODINGS, deep, encoded, oriented, raw_with_thumbnail


@pytest.fixture(scope="module")
def image(photos):
    return Image.open(photos.path / "view-000.jpg").convert("RGB").reduce(3)


@pytest.fixture(autouse=True)
def small_strips(monkeypatch):
    monkeypatch.setattr(strips, "_STRIP_PIXELS", 5000)


def difference(rgb, image):
    return np.abs(np.asarray(Image.fromarray(rgb).convert("L"), int) - np.asarray(image.convert("L"))).mean()


def tiff(*directories, samples=b""):
    """Samples lie at offset 8. The first directory has the others below it."""
    data, offset = b"II*\0\0\0\0\0" + samples, 0
    for tags in reversed(directories):
        tags, offset = tags | ({Base.SubIFDs: offset} if offset else {}), len(data)
        entries = (struct.pack("<HHII", tag, 4, 1, value) for tag, value in sorted(tags.items()))
        data += struct.pack("<H", len(tags)) + b"".join(entries) + bytes(4)
    return data[:4] + struct.pack("<I", offset) + data[8:]


def rgb_tags(width, height, bits):
    size = {Base.ImageWidth: width, Base.ImageLength: height, Base.StripByteCounts: width * height * 3 * bits // 8}
    return size | {Base.BitsPerSample: bits, Base.PhotometricInterpretation: 2, Base.SamplesPerPixel: 3, 273: 8}


@pytest.mark.parametrize("name", ENCODINGS)
def test_every_encoding_gives_the_picture_to_us_and_from_an_export_to_others(image, tmp_path, name):
    data, path = ENCODINGS[name](image), tmp_path / name
    assert difference(Picture(data, name).pixels(), image) < 4
    assert difference(Picture(data).pixels(0.5), image.resize((80, 60), Image.Resampling.BILINEAR)) < 4
    path.write_bytes(data) if Picture(data).plain else Picture(data).save(path)
    assert difference(pycolmap.Bitmap.read(path, as_rgb=True).to_array(), image) < 4
    assert difference(cv2.imread(str(path))[..., ::-1].copy(), image) < 4


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "HEIF", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_read_and_saved_upright(image, tmp_path, kind, orientation):
    data, path = oriented(image, orientation, kind), tmp_path / f"a.{kind}"
    picture = Picture(data)
    assert (picture.width, picture.height) == image.size and (orientation == 1 or not picture.plain)
    assert difference(picture.pixels(), image) < 4
    Picture(data).save(path)
    assert difference(np.asarray(Image.open(path)), image) < 4
    assert Picture(path.read_bytes()).orientation == 1


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_of_twelve_bit_colour_is_turned_once(image, orientation):
    stored = Image.open(io.BytesIO(oriented(image, orientation, "PNG")))
    samples = (np.asarray(stored).astype("<u2") * 16).tobytes()
    data = tiff(rgb_tags(*stored.size, 16) | {Base.Orientation: orientation}, samples=samples)
    assert difference(Picture(data).pixels(), image) < 1


def test_real_files_are_upright(data):
    upright = Image.open(data / "formats" / "Landscape_1.jpg").reduce(8)
    for orientation in (3, 5, 6, 8):
        assert (
            difference(Picture((data / "formats" / f"Landscape_{orientation}.jpg").read_bytes()).pixels(1 / 8), upright)
            < 4
        )
    picture = Picture((data / "formats" / "iphone.HEIC").read_bytes())
    assert (picture.width, picture.height) == (2566, 3313) == picture.pixels().shape[1::-1]


def test_what_is_transparent_is_black_unless_all_is(image):
    rgba = np.dstack([image, np.zeros((120, 160), np.uint8)])
    assert difference(Picture(encoded(Image.fromarray(rgba), "PNG")).pixels(), image) == 0
    rgba[:, 80:, 3] = 1
    for data in (
        encoded(Image.fromarray(rgba), "PNG"),
        cv2.imencode(".png", rgba[..., [2, 1, 0, 3]] * np.uint16(4))[1],
    ):
        rgb = Picture(bytes(data)).pixels()
        assert not rgb[:, :80].any() and np.abs(rgb[:, 80:].astype(int) - rgba[:, 80:, :3]).max() <= 1


def test_a_value_that_is_not_finite_does_not_darken_the_rest(image):
    values = np.asarray(image.convert("L"), np.float32) / 255
    values[0, :2] = np.inf, np.nan
    assert difference(Picture(encoded(Image.fromarray(values), "TIFF")).pixels(), image) < 1


def test_a_png_with_an_editors_long_history_is_read(image):
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", "history " * 300_000, zip=True)
    assert difference(Picture(encoded(image, "PNG", pnginfo=info)).pixels(), image) == 0


def test_raw_files_are_refused_whatever_their_name(image):
    """The layouts of the formats, around a thumbnail that Pillow could read."""
    samples, thumbnail = image.tobytes(), rgb_tags(*image.size, 8)
    ordinary, mosaic = tiff(thumbnail, samples=samples), {Base.PhotometricInterpretation: 32803}
    files = {
        "NEF": raw_with_thumbnail(image),
        "CR2": tiff(thumbnail, samples=b"CR\x02\0" + samples),
        "IIQ": tiff(thumbnail, samples=b"IIII" + samples),
        "ARW": tiff({Base.NewSubfileType: 1, Base.Compression: 6}, mosaic),
        "DNG": tiff(thumbnail | {Base.DNGVersion: 1}, samples=samples),
        "PEF": tiff(thumbnail | {Base.Compression: 65535}, samples=samples),
        "ERF": tiff(thumbnail, mosaic, samples=samples),
        "KDC": tiff(thumbnail, rgb_tags(4000, 3000, 16), samples=samples),
        "CR3": b"\0\0\0\x18ftypcrx " + encoded(image),
        "CRW": b"II\x1a\0\0\0HEAPCCDR" + encoded(image),
        "ORF": b"IIRO" + ordinary[4:],
        "RW2": b"IIU\0" + ordinary[4:],
        "RAF": b"FUJIFILMCCD-RAW " + encoded(image),
    }
    for data, name in [*((data, "a.jpg") for data in files.values()), (ordinary, "a.3FR"), (b"unknown", "a.raw")]:
        with pytest.raises(CovimapError, match=r"raw files are not supported; develop it"):
            Picture(data, name)
    pyramid = tiff(thumbnail, rgb_tags(80, 60, 8) | {Base.NewSubfileType: 1}, samples=samples)
    for data, name in ((ordinary, "a.tif"), (pyramid, "a.tif"), (encoded(image), "a.CR2")):
        assert difference(Picture(data, name).pixels(), image) < 4


@pytest.mark.parametrize(("width", "height"), [(20_000, 12_000), (40_000, 100)])
def test_the_pixel_limit_comes_before_decoding(image, monkeypatch, width, height):
    png, jpeg = encoded(image, "PNG"), encoded(image)
    header = b"IHDR" + struct.pack(">II", width, height) + png[24:29]
    at = jpeg.index(b"\xff\xc0") + 5
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda _: pytest.fail("it was decoded"))
    for data in (
        png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:],
        jpeg[:at] + struct.pack(">HH", height, width) + jpeg[at + 4 :],
        tiff(rgb_tags(width, height, 8)),
    ):
        with pytest.raises(CovimapError, match=f"{width} x {height} pixels is over the limit"):
            Picture(data)


@pytest.mark.parametrize("name", ENCODINGS)
@pytest.mark.filterwarnings("ignore")
def test_a_truncated_file_is_reported(image, name):
    data = ENCODINGS[name](image)
    for length in (30, len(data) // 3):
        with pytest.raises(CovimapError, match="truncated"):
            Picture(data[:length]).pixels(1 / 8)


def test_a_png_whose_pixels_are_damaged_is_reported(image):
    data = bytearray(encoded(image, "PNG"))
    data[1000:1200] = b"\xff" * 200
    with pytest.raises(CovimapError, match="damaged"):
        Picture(bytes(data)).pixels()


@pytest.mark.filterwarnings("ignore")
def test_a_mutated_file_is_read_at_its_stated_size_or_refused(image):
    chance, small, outcomes = random.Random(0), image.reduce(2), set()
    for whole in (*(oriented(small, 6, kind) for kind in ("JPEG", "PNG", "TIFF", "WEBP")), deep(small, 10, ".tiff")):
        for _ in range(150):
            data = bytearray(whole)
            data[chance.randrange(-200, 200)] = chance.randrange(256)
            try:
                picture = Picture(bytes(data))
                assert picture.pixels().shape == (picture.height, picture.width, 3)
                outcomes.add("read")
            except CovimapError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
