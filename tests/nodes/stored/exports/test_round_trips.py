"""Coordinates that a file gives in a national system come back from an export in that system."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from pyproj import CRS, Transformer

from covimap.nodes.stored.exports.placing import find_site
from covimap.nodes.stored.exports.projected import Projection, Site, check_crs
from covimap.protocol import tables
from covimap.protocol.codec import pack, unpack
from covimap.protocol.control import ControlReport, PointResidual
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import Source
from covimap.protocol.folder import MapLock
from covimap.protocol.formats.feed_positions import with_positions
from covimap.protocol.formats.gcp import read_gcp
from covimap.protocol.formats.given import read_positions
from covimap.protocol.formats.media import MediaIndex
from covimap.protocol.uploaded_positions import from_points, to_points
from covimap.protocol.world import to_enu
from covimap.tools.feeding.control import ControlFile
from tests.support import covimap, covimap_json, lean_launch

FILES = Path(__file__).parents[3] / "fixtures" / "positions"
SYSTEMS = [5514, 31467, 27700, 28992, 2056, 31370, 31256, 23030, 3003, 27572, 2100, 29903, 30169, 27200, 26717, 2229]
PHOTO = Source("a.jpg", "a.jpg")
WEST, EAST = (3559200, 5711000), (3559300, 5711000)  # in EPSG:31467, on the two sides of the edge of a shift's area


def gcp_file(folder, crs, points):
    rows = (f"{x:.4f} {y:.4f} 200 1 2 a.jpg p{n}\n" for n, (x, y) in enumerate(points))
    (path := folder / "gcp.txt").write_text(f"{crs}\n{''.join(rows)}")
    return path


def geo_file(folder, crs, point, name="a.jpg"):
    (path := folder / "geo.txt").write_text(f"{crs}\n{name} {point[0]:.4f} {point[1]:.4f} 200\n")
    return path


def report_of(places, datum_shift=""):
    points = [PointResidual("", "control", "used", [], position=place) for place in places]
    return ControlReport(points=points, datum_shift=datum_shift)


def exported(places, crs, report, photos=None, origin=None):
    origin = origin or (round(places[0][0], 3), round(places[0][1], 3), 0.0)
    projection = Projection.at(origin, crs, find_site(origin, photos or {}, report), small=False)
    return projection.points(to_enu(np.array(places), origin))[:, :2]


def control_exported(control, crs):
    places = [point.position for point in control.points]
    return exported(places, crs, report_of(places, control.datum_shift))


def sites(code, count):
    """Yield the coordinates of five points within a kilometre, at seeded places all over a system's area."""
    random, (west, south, east, north) = np.random.default_rng(code), CRS(code).area_of_use.bounds
    for _ in range(count):
        place = random.uniform(west, east), random.uniform(south, north)
        middle = Transformer.from_crs(4326, code, always_xy=True).transform(*place)
        yield (middle + random.uniform(-500, 500, (5, 2))).round(3)


@pytest.mark.parametrize("code", SYSTEMS)
def test_control_and_positions_come_back_within_a_millimetre(code, tmp_path):
    crs = f"EPSG:{code}"
    for points in sites(code, 5):
        assert np.abs(control_exported(read_gcp(gcp_file(tmp_path, crs, points)), crs) - points).max() < 1e-3
        (position,) = read_positions(geo_file(tmp_path, crs, points[0]), MediaIndex([PHOTO]), print).photos.values()
        photo = unpack(pack(tables.Photo("a.jpg", "", 1, 1).at(from_points(to_points(position)))), tables.Photo)
        assert np.abs(exported([photo.gps], crs, ControlReport(), {0: photo}) - points[0]).max() < 1e-3


@pytest.mark.parametrize("code", SYSTEMS)
def test_the_control_of_a_map_that_names_no_shift_comes_back_too(code):
    """Earlier releases stored what PROJ gives for each point. A few points lie across an edge, and stay torn."""
    for points in sites(code, 3):
        longitudes, latitudes = Transformer.from_crs(code, 4326, always_xy=True).transform(*points.T)
        places = [(*place, 200.0) for place in zip(latitudes, longitudes, strict=True)]
        errors = np.linalg.norm(exported(places, f"EPSG:{code}", report_of(places)) - points, axis=1)
        assert np.median(errors) < 1e-3


def test_control_in_krovak():
    control = read_gcp(FILES / "gcp_round_trip.txt")
    assert control_exported(control, "EPSG:5514")[0] == pytest.approx((-594000, -1143000), abs=1e-3)


def test_a_site_across_the_edge_of_two_shifts_is_not_torn():
    control = read_gcp(FILES / "gcp_seam.txt")
    west, east = (point.position for point in control.points)
    assert math.hypot(*to_enu(np.array(east), west)) == pytest.approx(100.0, abs=0.005)
    assert np.abs(control_exported(control, "EPSG:31467") - (WEST, EAST)).max() < 1e-3


@pytest.mark.parametrize(("here", "there"), [(WEST, EAST), (EAST, WEST)])
def test_the_stored_shift_holds_when_the_map_grows_across_the_edge(here, there, tmp_path):
    first, second = (
        read_positions(geo_file(tmp_path, "EPSG:31467", point), MediaIndex([PHOTO]), print).photos.popitem()[1]
        for point in (here, there)
    )
    assert first.datum_shift != second.datum_shift
    photos = {0: tables.Photo("a.jpg", "", 1, 1).at(first)}
    back = exported([first.coordinates], "EPSG:31467", ControlReport(), photos, origin=second.coordinates)
    assert back[0] == pytest.approx(here, abs=1e-3)


def test_control_takes_the_shift_of_the_positions_that_are_fed_with_it(tmp_path):
    feed = with_positions(Feed([PHOTO]), geo_file(tmp_path, "EPSG:31467", WEST), None, None)
    given = ControlFile(gcp_file(tmp_path, "EPSG:31467", [EAST]), tmp_path / "new.map", print, [feed])
    MapLock(tmp_path / "new.map").release()  # the file is read before the map is made, and handed over after
    control = given.control()
    apart = to_enu(np.array(control.points[0].position), feed.placements.photos[PHOTO].coordinates)
    assert math.hypot(*apart) == pytest.approx(100.0, abs=0.005)


def test_a_shift_of_another_region_or_datum_is_passed_over(tmp_path):
    subjects = MediaIndex([PHOTO])
    subjects.datum_shifts = ["DHDN to WGS 84 (3)", "S-JTSK to WGS 84 (4)"]  # the second is for Slovakia
    assert read_gcp(gcp_file(tmp_path, "EPSG:5514", [(-850000, -1050000)]), subjects).datum_shift.endswith("(5)")


def test_wkt_that_spells_out_a_published_shift_comes_back_in_the_system_s_code(tmp_path):
    wkt = CRS(31467).to_wkt("WKT1_GDAL").replace('"7004"]],', '"7004"]],TOWGS84[582,105,414,1.04,0.35,-3.08,8.3],')
    own = read_gcp(gcp_file(tmp_path, wkt, [EAST]))
    assert control_exported(own, wkt)[0] == pytest.approx(EAST, abs=1e-3)
    wkt = wkt.replace("582,105,414,1.04,0.35,-3.08,8.3", "598.1,73.7,418.2,0.202,0.045,-2.455,6.7")
    published = read_gcp(gcp_file(tmp_path, wkt, [EAST]))
    assert published.datum_shift == "DHDN to WGS 84 (2)"
    assert control_exported(published, "EPSG:31467")[0] == pytest.approx(EAST, abs=1e-3)


def test_a_grid_that_is_not_installed_is_named():
    with pytest.raises(CovimapError, match=r"gcp_nadgrids\.txt, line 1: .* the grid 'OSTN15_NTv2_OSGBtoETRS\.gsb"):
        read_gcp(FILES / "gcp_nadgrids.txt")
    with pytest.raises(UsageError, match=r"the grid 'absent\.gsb', which is not installed"):
        check_crs("+proj=utm +zone=32 +ellps=intl +nadgrids=absent.gsb")
    with pytest.raises(CovimapError, match=r"tied to this map by DHDN to WGS 84 \(4\), which needs the grid .*BETA"):
        Projection.at((51.5, 9.8, 0), "EPSG:31467", Site(51.5, 9.8, ["DHDN to WGS 84 (4)"]), small=False)


def test_a_map_keeps_one_shift_from_its_positions_to_its_control_and_its_export(photos, mapped, tmp_path):
    folder, launch = shutil.copytree(mapped, tmp_path / "town.map"), lean_launch(tmp_path)
    centres = {name: (-pose[:, :3].T @ pose[:, 3])[[0, 2, 1]] * (1, 1, -1) for name, pose in photos.truth.items()}
    given = {name: centre + np.array([WEST[0] - 200, WEST[1], 200]) for name, centre in centres.items()}
    rows = (f"{name} {x:.4f} {y:.4f} {z:.4f} 0 0 0 0.02 0.02\n" for name, (x, y, z) in given.items())
    (tmp_path / "geo.txt").write_text("EPSG:31467\n" + "".join(rows))
    covimap("run", photos.path, "--map", folder, "--positions", tmp_path / "geo.txt", "--launch", launch)

    (tmp_path / "gcp.txt").write_text(f"EPSG:31467\n{EAST[0]} {EAST[1]} 200 10 10 {min(given)} far check\n")
    more = "--gcp", tmp_path / "gcp.txt", "--launch", launch
    assert covimap_json("run", photos.path, "--map", folder, *more)["control"]["datum_shift"] == "DHDN to WGS 84 (2)"
    covimap("export", tmp_path / "out", "--map", folder, "--format", "tum", "--crs", "EPSG:31467")
    (path,) = (tmp_path / "out").glob("*.txt")
    error = np.loadtxt(path)[:, 1:4].mean(axis=0) - np.mean(list(given.values()), axis=0)
    assert np.abs(error).max() < 0.02
    assert '"datum_shift": "DHDN to WGS 84 (2)"' in (tmp_path / "out" / "alignment.tum.json").read_text()
