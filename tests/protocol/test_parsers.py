"""Seeded fuzzing: each parser gives a value or an error for the user, and nothing else."""

import io
import json
import os
from contextlib import closing, suppress
from pathlib import PurePosixPath

import numpy as np
from fastapi import HTTPException
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from python_multipart.exceptions import FormParserError

from covimap.launch.schema import Launch, read_launch_file, to_toml
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.receiving import _Spool
from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.protocol.cameras import MODELS, Camera, parse_camera
from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MARKER, MapFolder
from covimap.protocol.names import safe_name

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck])
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), min_size=1, max_size=4)
leaves = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=4)
values = st.recursive(leaves, lambda inner: st.lists(inner, max_size=3), max_leaves=5)


def tagged_photo():
    file, tags = io.BytesIO(), Image.Exif()
    tags.update({Base.Make: "Maker", Base.Model: "Phone", Base.Orientation: 6})
    tags[IFD.Exif] = {Base.FocalLength: 4.2, Base.FocalLengthIn35mmFilm: 28, Base.FocalPlaneXResolution: 900.0}
    tags[IFD.GPSInfo] = {GPS.GPSLatitude: (33, 30, 1), GPS.GPSLongitude: (70, 15, 1), GPS.GPSAltitude: 5}
    Image.new("L", (80, 60)).save(file, "JPEG", exif=tags)
    return file.getvalue()


def damaged(data, edits, within=None):
    data = bytearray(data)
    for share, length, new in edits:
        at = int(share * (within or len(data)))
        data[at : at + length] = new
    return bytes(data)


@quick
@given(st.sampled_from(["<f4", "|u1", "O", ">f4"]) | values, values, st.binary(max_size=8) | values)
def test_arrays(dtype, shape, data):
    with suppress(CovimapError):
        assert unpack(pack((dtype, shape, data)), np.ndarray).nbytes == len(data)


@quick
@given(st.sampled_from([*MODELS]) | st.text(), st.lists(st.floats().map(str) | st.text(max_size=3), max_size=8))
def test_cameras(model, numbers):
    with suppress(CovimapError):
        assert isinstance(parse_camera(",".join([model, *numbers])), Camera)


@quick
@given(st.text(st.sampled_from("./\\ \0\na%\udc80\ud800é")) | st.binary().map(os.fsdecode))
def test_names(name):
    path = PurePosixPath(safe := safe_name(name))
    assert safe.encode() and path.parts and not path.is_absolute() and ".." not in path.parts and "\0" not in safe


@quick
@given(edits=edits)
def test_launch_files(tmp_path, edits):
    (tmp_path / "a.toml").write_bytes(damaged((to_toml(Launch()) + '[[sources]]\npath = "~/a"').encode(), edits))
    with suppress(CovimapError):
        assert isinstance(read_launch_file(tmp_path / "a.toml"), Launch)


@quick
@given(value=values)
def test_format_markers(tmp_path, value):
    (tmp_path / MARKER).write_text(json.dumps({"format": value}))
    with suppress(CovimapError):
        assert MapFolder.open(tmp_path).path == tmp_path


@quick
@given(edits)
def test_photo_headers(edits):
    with suppress(CovimapError):
        photo = inspect(damaged(tagged_photo(), edits, within=400), "a.jpg", "", None)
        assert unpack(pack(photo), type(photo)) == photo  # so it holds no NaN, and nothing that cannot be stored


@quick
@given(edits=edits)
def test_multipart_bodies(tmp_path, edits):
    body = b'--b\r\nContent-Disposition: form-data; name="files"; filename="../a.jpg"\r\n\r\ndata\r\n--b--\r\n'
    spool = _Spool(tmp_path, b"b", GatewayOptions(), ["files"])
    with suppress(FormParserError, HTTPException), closing(spool):
        spool.parser.write(damaged(body, edits))
    assert all(file.path.parent == tmp_path and ".." not in file.name.split("/") for file in spool.files)
