"""Projected coordinates, LAZ and GeoJSON, against coordinates that pyproj gives for the truth."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pycolmap
import pytest
from pyproj import CRS, Transformer

from covimap.nodes.stored.exports import export as exporting
from covimap.nodes.stored.exports import framing
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.exports.geojson import camera_features
from covimap.nodes.stored.exports.placing import ExportPlace, find_places
from covimap.nodes.stored.exports.point_quality import determined_points
from covimap.nodes.stored.snapshots import read_models
from covimap.protocol.control import ControlReport, ModelControl
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.folder import MapFolder
from covimap.protocol.positions import Position
from covimap.protocol.tables import Photo
from covimap.protocol.world import Georeference
from tests.release.surface import assert_kept, json_lines

# The map's y points down. It is made kilometres wide, where no similarity could stand in for a projection.
WORLD = Georeference((34.4104, -119.8802, 12.0), [[900, 0, 0, 40], [0, 0, 900, -70], [0, -900, 0, 30]], 12)


@pytest.fixture(scope="module")
def model(mapped):
    return read_models(MapFolder(mapped))[0]


@pytest.fixture
def write(mapped, model, tmp_path, monkeypatch):
    """Exports the town at its place, with a second model that has none. Returns what was said."""
    monkeypatch.setattr(exporting, "snapshots_of", lambda _: [model, replace(model, id=model.id + 1)])
    monkeypatch.setattr(framing, "find_places", lambda *_: {model.id: ExportPlace(WORLD, "above the sea")})

    def write(kind, **options):
        said = []
        export(MapFolder(mapped), tmp_path, ExportOptions(Format(kind), images=False, **options), said.append)
        return "\n".join(said)

    return write


def truth(xyz, crs, unit_m=1.0):
    latitude, longitude, height = WORLD.geodetic(np.array(xyz)).T
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    return np.column_stack([x, y, height / unit_m])


@pytest.mark.parametrize(("crs", "code", "unit_m"), [("utm", 32611, 1), ("EPSG:2229", 2229, 1200 / 3937)])
def test_laz_has_every_point_with_its_system_and_colour(write, model, tmp_path, crs, code, unit_m):
    said = write("laz", crs=crs)
    cloud = laspy.read(tmp_path / "points.laz")
    assert cloud.header.are_points_compressed and cloud.header.parse_crs().to_epsg() == code
    assert np.abs(cloud.xyz - truth(determined_points(model).xyz, code, unit_m)).max() < 1e-3
    assert np.array_equal(np.asarray(cloud.green) >> 8, determined_points(model).colours[:, 1])
    assert laspy.read(tmp_path / "points-1.laz").header.parse_crs() is None
    assert f"model 0: in EPSG:{code};" in said and "heights are above the sea" in said and "model 1: upright" in said


def test_laz_in_local_metres_lies_where_a_gis_expects_it(write, model, tmp_path):
    write("laz", align=Align.GPS)
    cloud = laspy.read(tmp_path / "points.laz")
    x, y = Transformer.from_crs(cloud.header.parse_crs(), 32611, always_xy=True).transform(cloud.x, cloud.y)
    assert (
        np.median(np.abs(np.column_stack([x, y]) - truth(determined_points(model).xyz, 32611)[:, :2])) < 0.3
    )  # of kilometres


def test_laz_of_an_unaligned_map_keeps_its_digits(write, model, tmp_path):
    assert "no known scale" in write("laz")
    assert np.abs(laspy.read(tmp_path / "points.laz").xyz - determined_points(model).xyz).max() < 1e-6


def test_ply_is_offset_and_says_so(write, model, tmp_path):
    write("ply", crs="EPSG:32611")
    header, body = (tmp_path / "points.ply").read_bytes().split(b"end_header\n")
    report = json.loads((tmp_path / "alignment.ply.json").read_text())["models"][0]
    assert b"comment crs EPSG:32611\ncomment offset 235300 3811400 0\n" in header
    xyz = np.frombuffer(body, [("xyz", "<f4", 3), ("rgb", "u1", 3), ("quality", "<f4", 2)])["xyz"]
    assert np.abs(xyz + np.array(report["offset"]) - truth(determined_points(model).xyz, 32611)).max() < 2e-3
    assert_kept("projected alignment", json_lines(report))


def test_projected_cameras_stand_at_their_coordinates_and_see_their_points(write, model, tmp_path):
    write("colmap", crs="EPSG:32611")
    written = pycolmap.Reconstruction(tmp_path / "sparse" / "0")
    centres = [written.find_image_with_name(image.name).projection_center() for image in model.images]
    own = np.array([image.centre for image in model.images])
    assert np.abs(centres - truth(own, 32611)).max() < 1e-3
    assert written.compute_mean_reprojection_error() < 0.5
    matrix = np.array(json.loads((tmp_path / "alignment.json").read_text())["models"][0]["export_from_map"])
    assert np.abs(own @ matrix[:, :3].T + matrix[:, 3] - centres).max() < 10  # the Earth's curve


def test_geojson_has_longitude_first_and_the_cameras_headings(write, model, tmp_path):
    assert "model 1: left out" in write("geojson", crs="EPSG:32611")
    written = json.loads((tmp_path / "cameras.geojson").read_text())
    image, feature = model.images[7], written["features"][7]
    known, (east, down, north) = feature["properties"], image.cam_from_world[2, :3]
    assert len(written["features"]) == 12 and known["name"] == image.name
    assert feature["geometry"]["coordinates"] == pytest.approx(WORLD.geodetic(image.centre)[[1, 0]], abs=1e-8)
    assert known["height_m"] == pytest.approx(WORLD.geodetic(image.centre)[2], abs=1e-4)
    assert [known[axis] for axis in "xyz"] == pytest.approx(truth([image.centre], 32611)[0], abs=1e-3)
    assert known["heading_deg"] == pytest.approx(np.degrees(np.arctan2(east, north)) % 360, abs=0.01)
    assert known["pitch_deg"] == pytest.approx(-np.degrees(np.arcsin(down)), abs=0.01)
    assert_kept("geojson", json_lines(written))


@pytest.mark.parametrize(
    ("of_positions", "of_control", "count"),
    [
        ("ellipsoid", None, 3),
        ("sea", None, 2),
        ("takeoff", None, 2),
        ("", None, 2),
        ("ellipsoid", "", 2),
        ("sea", "ellipsoid", 3),
    ],
)
def test_geojson_has_a_third_coordinate_only_over_the_ellipsoid(model, of_positions, of_control, count):
    photos = {image.id: Photo("", "", 1, 1).at(Position(34, -119, 5, datum=of_positions)) for image in model.images}
    held = [] if of_control is None else [ModelControl(model.id, 0.02, 0.02)]
    control = ControlReport(models=held, datum=of_control or "")
    place = find_places([replace(model, world=WORLD)], photos, control)[model.id]
    feature = next(camera_features(model, 0, place, model.images))
    expected = WORLD.geodetic(model.images[0].centre)[[1, 0, 2]]
    assert feature["geometry"]["coordinates"] == pytest.approx(expected[:count], abs=1e-4)


@pytest.mark.parametrize(
    ("crs", "cause"),
    [("EPSG:99", "unknown"), ("EPSG:4326", "not a projected"), ("EPSG:32611+5703", "give EPSG:32611, and")],
)
def test_a_system_that_cannot_serve_is_a_wrong_call(write, crs, cause):
    with pytest.raises(UsageError, match=cause):
        write("laz", crs=crs)


def test_a_system_for_another_place_or_scale_is_named(write):
    assert "is not meant for this map, which lies at latitude 34.410" in write("laz", crs="EPSG:32612")
    assert "22% off scale" in write("laz", crs="EPSG:3857")
    with pytest.raises(CovimapError, match="would not fit their photos"):
        write("colmap", crs="EPSG:3857")
    with pytest.raises(CovimapError, match="mirrors"):
        write("tum", crs=CRS("+proj=utm +zone=11 +datum=WGS84 +axis=wnu").srs)


def test_a_map_without_a_place_has_no_coordinates(mapped, tmp_path):
    with pytest.raises(CovimapError, match="needs ground control or 5 images"):
        export(MapFolder(mapped), tmp_path / "a.geojson", ExportOptions(Format.GEOJSON))
    with pytest.raises(UsageError, match="upright"):
        export(MapFolder(mapped), tmp_path, ExportOptions(align=Align.UPRIGHT, crs="utm"))
