import io

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from covimap.nodes.stored.exports.stripping import without_metadata
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import without_serial
from covimap.tools.report.contents import gather
from covimap.tools.report.writing import render
from tests.service.helpers import noise
from tests.support import covimap, lean_launch

SERIAL = "SN0451177"


def tagged(picture, kind, **options):
    tags, file = Image.Exif(), io.BytesIO()
    tags.update({0x010F: "Maker", 0x0110: "One", 0x013B: "the owner"})
    tags.get_ifd(0x8769)[0xA431] = SERIAL
    picture.save(file, kind, exif=tags, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("kind", "options"), [("JPEG", {}), ("JPEG", {"progressive": True, "restart_marker_rows": 1}), ("PNG", {})]
)
def test_metadata_goes_and_the_pixels_stay(kind, options):
    (text := PngImagePlugin.PngInfo()).add_text("Author", "the owner")
    options = options | {"pnginfo": text, "comment": "the owner", "xmp": b"the owner"}
    data = tagged(Image.open(io.BytesIO(noise(0))), kind, **options) + b"a second picture of the owner"
    stripped = without_metadata(data)
    assert b"owner" not in stripped and SERIAL.encode() not in stripped
    assert np.array_equal(*(np.array(Image.open(io.BytesIO(file))) for file in (data, stripped)))


def test_a_cameras_name_keeps_its_settings():
    assert (
        without_serial(f"Maker, One, {SERIAL}, EF50mm f/1.8, 50 mm 60x40 [left]")
        == "Maker, One, EF50mm f/1.8, 50 mm 60x40 [left]"
    )


def test_neither_status_nor_the_report_nor_a_stripped_export_tells_too_much(photos, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name in list(photos.truth)[:4]:
        (folder / name).write_bytes(tagged(Image.open(photos.path / name), "JPEG", quality=92))
    (folder / "selfie.jpg").write_bytes(noise(0))
    (folder / "notes.jpg").write_text("no picture")
    where = "--map", tmp_path / "a.map"
    done = covimap(
        "run",
        folder,
        *where,
        "--launch",
        lean_launch(tmp_path),
        "--export",
        tmp_path / "out",
        "--strip-metadata",
        "--json",
    )
    status, report = covimap("status", *where).stdout, render(gather(MapFolder(tmp_path / "a.map")))
    assert "Maker, One" in status and "GB in use" in status and SERIAL not in done.stdout + status + report
    assert "1 image without a pose" in report and "1 file rejected" in report and "selfie" not in report
    assert "selfie.jpg" in render(gather(MapFolder(tmp_path / "a.map"), name_unplaced=True))
    assert [SERIAL.encode() in file.read_bytes() for file in (tmp_path / "out/images").iterdir()] == 4 * [False]
