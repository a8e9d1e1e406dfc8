"""Ground control through the real commands. The town's x is east, its y is down, and its z is north."""

import json
import shutil

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol.folder import MapFolder
from tests.release.surface import assert_kept, json_lines
from tests.support import covimap, covimap_json, lean_launch

CORNER = np.array([500_100.0, 5_100_200.0, 300.0])  # on the zone's meridian
GRID = np.array([[0.9996, 0, 0], [0, 0, 0.9996], [0, -1, 0]])
TARGETS = {"a": (-2, 0, -2), "b": (2, 0, -2), "c": (2, -2, 2), "d": (-2, -1, 2), "e": (0, -3, 0), "CHK-f": (1, -1, 0)}


@pytest.fixture
def rows(town, photos):
    """For each mark: its point, and the columns from its pixel on."""
    found, (focal, x, y) = [], town.camera.params
    for label, xyz in TARGETS.items():
        for name in sorted(photos.truth)[1::4]:
            u, v, w = photos.truth[name] @ np.append(xyz, 1)
            found.append((xyz, f"{focal * u / w + x:.2f} {focal * v / w + y:.2f} {name.upper()} {label}"))
    return found


def test_control_places_a_map_until_other_control_replaces_it(mapped, photos, rows, tmp_path):
    folder, file = MapFolder(shutil.copytree(mapped, tmp_path / "a.map")), tmp_path / "gcp_list.txt"
    where = "--map", folder.path, "--launch", lean_launch(tmp_path)
    rows[0] = rows[0][0], rows[3][1].replace(" b", " a")
    lines = ["{:.3f} {:.3f} {:.3f} ".format(*CORNER + GRID @ xyz) + rest for xyz, rest in rows]
    file.write_text("\n".join(["WGS84 UTM 32N", *lines, "distance a b 4"]))
    out = "--export", tmp_path / "a.geojson", "--format", "geojson", "--crs", "EPSG:32632"
    done = covimap("run", photos.path / "view-001.jpg", *where, "--gcp", file, *out, "--json")
    assert "a: the mark in view-001.jpg (line 2) is on the wrong spot, which may be b" in done.stderr
    assert "RMS of 1 check point: 0.0" in done.stderr and "heights are those of the ground control" in done.stderr
    assert_kept("control", json_lines(json.loads(done.stdout)["control"]))
    for feature in json.loads((tmp_path / "a.geojson").read_text())["features"]:
        known = feature["properties"]
        truth = CORNER + GRID @ centres(photos.truth[known["name"]])
        assert [known[axis] for axis in "xyz"] == pytest.approx(truth, abs=0.1)

    ends = [f"NaN NaN NaN {rest}" for _, rest in rows[3:9]]
    file.write_text("\n".join(["none", *ends, f"distance b c {np.sqrt(20)}"]))
    assert covimap_json("control", file, *where)["problems"] == [] and read_models(folder)[0].world is None
    first, *_, last = export(folder, tmp_path / "b.ply", ExportOptions(Format.PLY, align=Align.GPS))[0].images
    span = centres(photos.truth[first.name]) - centres(photos.truth[last.name])
    assert np.linalg.norm(first.centre - last.centre) == pytest.approx(np.linalg.norm(span), rel=0.01)

    covimap("control", "--clear", *where)
    assert read_status(folder).control is None and not check_map(folder)


def test_another_photo_under_a_marked_name_does_not_inherit_the_marks(mapped, photos, rows, tmp_path):
    folder, file = MapFolder(shutil.copytree(mapped, tmp_path / "a.map")), tmp_path / "gcp_list.txt"
    where = "--map", folder.path, "--launch", lean_launch(tmp_path)
    lines = ["{:.3f} {:.3f} {:.3f} ".format(*CORNER + GRID @ xyz) + rest for xyz, rest in rows]
    file.write_text("\n".join(["WGS84 UTM 32N", *lines]))
    covimap("control", file, *where)
    covimap("remove", "view-005.jpg", "view-006.jpg", *where)
    other = shutil.copy(photos.path / "view-006.jpg", tmp_path / "view-005.jpg")
    points = covimap_json("run", other, *where)["control"]["points"]
    assert {mark["state"] for point in points for mark in point["marks"][1:2]} == {"no photo"}
    assert max(np.hypot(point["east_m"], point["north_m"]) for point in points) < 0.05 and not check_map(folder)


def test_a_bad_file_stops_a_run_before_any_work(photos, tmp_path):
    (file := tmp_path / "gcp_list.txt").write_text("EPSG:32632\n500100 5100200 300 10 10 other.jpg\n")
    done = covimap("run", photos.path, "--map", tmp_path / "a.map", "--gcp", file, status=1)
    assert "line 2" in done.stderr and "matches no photo" in done.stderr and not (tmp_path / "a.map").exists()
