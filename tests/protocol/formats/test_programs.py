"""Files as other programs write them. The first row of each lies at one place."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import Source, find_sources
from covimap.protocol.formats.crs import CoordinateSystem
from covimap.protocol.formats.gcp import read_gcp
from covimap.protocol.formats.given import read_positions
from covimap.protocol.formats.media import MediaIndex
from covimap.protocol.formats.rtklib import read_rtklib
from covimap.protocol.formats.text import TextFile
from covimap.protocol.formats.videos import own_track
from covimap.protocol.positions import Position
from tests.geotagged import write_clip

FILES = Path(__file__).parents[2] / "fixtures" / "positions"
FIRST, SECOND = "A_0001.JPG", "A_0002.JPG"
PHOTOS = [Source(name, name) for name in (FIRST, SECOND)]
PLACE = 47.2001, 10.5001, 612.3
TEN_UTC = datetime(2025, 5, 6, 10, tzinfo=UTC).timestamp()


def sample(name):
    return (FILES / name).read_text()


@pytest.fixture
def read(tmp_path):
    def read(text, sources=PHOTOS, name="positions.txt"):
        (path := tmp_path / name).write_text(text)
        read.notes = []
        given = read_positions(path, MediaIndex(sources), read.notes.append)
        return {subject.name: place for subject, place in (given.photos | given.tracks).items()}

    return read


@pytest.fixture
def clip(tmp_path):
    return find_sources([write_clip(tmp_path / "v.mp4", creation_time="2025-05-06T10:00:00Z")])


def photo(path, at=None, taken=""):
    tags = Image.Exif()
    tags.get_ifd(ExifTags.IFD.Exif)[0x9003] = taken
    if at:
        tags.get_ifd(ExifTags.IFD.GPSInfo).update({1: "N", 2: (at[0], 0, 0), 3: "E", 4: (at[1], 0, 0)})
    path.parent.mkdir(exist_ok=True)
    Image.new("L", (8, 8)).save(path, "JPEG", exif=tags)
    return Source(str(path), path.name)


@pytest.mark.parametrize(
    ("name", "accuracies", "datum"),
    [
        ("geo_extras.txt", (None, None), ""),
        ("metashape_errors.csv", (None, None), ""),
        ("metashape_accuracy_xyz.csv", (0.02, 0.02), ""),
        ("timestamps.MRK", (0.013, 0.027), "ellipsoid"),
    ],
)
def test_lists_of_photos(read, name, accuracies, datum):
    assert read(sample(name))[FIRST] == Position(*PLACE, *accuracies, "file", datum)


@pytest.mark.parametrize("extras", ["50", "rtk fix", "fix - 3"])
def test_geo_txt_has_both_accuracies_or_neither(read, extras):
    assert read(sample("geo_extras.txt").replace("rtkfix", extras))[FIRST] == Position(*PLACE, source="file")


def test_metashape_s_other_columns(read):
    assert read(sample("metashape_errors.csv").replace(",-0.", ",0."))[FIRST].horizontal_m is None
    apart = read(sample("metashape_accuracy_xyz.csv").replace("0.020", "0.02/0.03/0.05"))[FIRST]
    assert (apart.horizontal_m, apart.vertical_m) == (0.03, 0.05)
    assert list(read(f"#Label,Enable,X/Longitude,Y/Latitude\n{FIRST},0,10,47\n{SECOND},1,10,47")) == [SECOND]


def test_metashape_s_wkt_for_lv95(read):
    assert read(sample("metashape_lv95.csv"))[FIRST].coordinates == pytest.approx(
        (47.039152, 8.096524, 612.3), abs=1e-6
    )


def test_only_a_height_over_an_ellipsoid_like_wgs_84_s_is_called_ellipsoidal():
    datums = [CoordinateSystem(f"EPSG:{code}").datum for code in (4979, 4937, 4985, 4326)]
    assert datums == ["ellipsoid", "ellipsoid", "", ""]


@pytest.mark.parametrize("separator", [" ", ",", ";"])
def test_cells_in_single_quotes(read, separator):
    text = sample("single_quotes.csv").replace(" ", separator)
    assert read(text) == read(f"EPSG:32632\n{FIRST} 500098.1 5100198.3 301.2")


def test_satellites_and_vertical_speed_are_no_accuracies(read):
    assert read(f"name,lat,lon,ns,vs\n{FIRST},47,10,15,2")[FIRST] == Position(47, 10, source="file")


def test_pix4d_s_order_is_told_by_the_photos_own_positions(read, tmp_path):
    found = read(sample("pix4d.csv"), [photo(tmp_path / FIRST, (47.2, 10.5))])
    assert found[FIRST] == Position(*PLACE, 0.02, 0.04, "file")
    assert read(sample("pix4d.csv"), [photo(tmp_path / FIRST, (10.5, 47.2))])[FIRST].latitude == 10.5001


@pytest.mark.parametrize("cells", ["36.1,141.5", "141.5,36.1", "36.1N,141.5E"])
def test_or_by_a_longitude_beyond_90(read, cells):
    text = f"#imagename,coordinate1,coordinate2,z\n{FIRST},{cells},12.5"
    assert read(text)[FIRST].coordinates == (36.1, 141.5, 12.5)


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
def test_an_open_order_is_refused_with_both_readings_and_advice_that_works(read, separator):
    text = sample("pix4d.csv").replace(",", separator)
    with pytest.raises(CovimapError, match=r"latitude 47\.2001, longitude 10\.5001.*latitude 10\.5001, lon") as refusal:
        read(text)
    assert "EPSG" not in str(refusal.value)
    header = str(refusal.value).split("'")[1]
    assert read(f"{header}\n{text}")[FIRST] == Position(*PLACE, 0.02, 0.04, "file")


def test_commas_below_a_system_keep_the_longitude_first_and_get_a_remark(read):
    assert read("EPSG:4326\n" + sample("pix4d.csv"))[FIRST].longitude == 47.2001
    assert "the longitude is taken to come first, but the first row may lie at latitude 47.2001" in read.notes[0]


@pytest.mark.parametrize("rows", [["474191.175,5091809.612"] * 2, ["1.5,100.5", "14.5,112.5"]])
def test_metres_without_a_system_are_not_taken_for_degrees(read, rows):
    with pytest.raises(CovimapError, match=r"neither a system .* the easting or longitude comes first"):
        read(f"{FIRST},{rows[0]},3.5\n{SECOND},{rows[1]},3.5")


@pytest.mark.parametrize(
    ("crs", "swapped"), [("EPSG:5514", "-1143000 -594000"), ("EPSG:4258", "47.2 10.5"), ("EPSG:28992", "463000 35000")]
)
def test_a_swap_shows_against_the_area_of_a_national_system(tmp_path, crs, swapped):
    (path := tmp_path / "gcp.txt").write_text(f"{crs}\n{swapped} 300 1 2 a.jpg")
    with pytest.raises(CovimapError, match=r"line 2: .* are swapped \(the \w+ comes first\)"):
        read_gcp(path)


HEAD, ROW = (
    "%  GPST  latitude(deg) longitude(deg)  height(m)   Q  ns",
    "47.2001 10.5001 612.3 1 15 0.0065 0.0064 0.0144",
)


@pytest.mark.parametrize(
    "text",
    [
        sample("track_events.pos"),
        f"{HEAD}\n2365 208818.000 {ROW}",
        f"{HEAD.replace('GPST', 'UTC')}\n2025/05/06 10:00:00.000 {ROW}",
        f"{HEAD.replace('GPST', 'JST')}\n2025/05/06 19:00:00.000,{ROW.replace(' ', ', ')}",
        f"% GPST latitude(d'\")\n2365 208818 {ROW.replace('47.2001 10.5001', '47 12 0.36 10 30 0.36')}",
        f"{HEAD}\n2365 208817 0 0 0 0 0 0 0 0\n2365 208818 {ROW}\n2365 208819 47.2",
    ],
    ids=["sample", "weeks", "utc", "japan", "minutes", "cut off"],
)
def test_rtklib_s_solutions(tmp_path, text):
    (path := tmp_path / "a.pos").write_text(text)
    track = read_rtklib(TextFile(path), print)
    assert (track.at[0], track.datum) == (TEN_UTC, "ellipsoid")
    assert track.fixes[0] == pytest.approx((*PLACE, 0.0065, 0.0144), abs=1e-9)


def test_rtklib_s_other_frames_heights_and_qualities(read, clip):
    geocentric = read("% GPST x-ecef(m)\n2365 208818 6378237 0 1000 1 9 0.01 0.02 0.03", clip)["v.mp4"]
    assert geocentric.fixes[0] == pytest.approx((0.009044, 0, 100.079, 0.03, 0.03), abs=1e-3)
    text = sample("track_events.pos")
    assert read(text.replace("ellipsoidal", "geodetic"), clip)["v.mp4"].datum == "sea"
    assert read(text.replace("   1  15", "   2  15"), clip)["v.mp4"].fixes[0, 3:].tolist() == [0.3, 0.6]
    with pytest.raises(CovimapError, match="line 3: the solution is not on WGS 84"):
        read(text.replace("WGS84", "Tokyo"), clip)
    with pytest.raises(CovimapError, match=r"line 4: .* has a cell that is not a number"):
        read(text.replace("612.3000", "high"), clip)


def test_events_pair_off_with_photos_whatever_their_clock_says(read, tmp_path):
    late = [photo(tmp_path / name, taken=f"2025:05:06 12:03:0{n}") for n, name in enumerate((FIRST, SECOND))]
    found = read(sample("track_events.pos"), late, "track_events.pos")
    assert found[FIRST] == Position(*PLACE, 0.0065, 0.0144, "file", "ellipsoid") and found[SECOND].altitude == 612.4
    lone = [photo(tmp_path / FIRST, taken="2025:05:06 10:00:00")]
    assert read(sample("track_events.pos"), lone, "track_events.pos")[FIRST].coordinates == PLACE
    assert "do not pair off" in read.notes[0]


def test_shots_go_by_the_number_in_a_photo_s_name(read):
    names = ["100_0007_0001.JPG", "DJI_20250506100002_0002_V.JPG", "DJI_20250506100002_0002_T.JPG"]
    found = read(sample("timestamps.MRK").replace("50,Q", "34,Q", 1), [Source(name, name) for name in names])
    assert [(found[name].altitude, found[name].horizontal_m) for name in names] == [(612.3, 0.3), *[(612.4, 0.013)] * 2]


def test_shots_are_of_one_flight(read, tmp_path):
    for flight in "ab":
        photo(tmp_path / flight / FIRST, (47.2001, 10.5001 if flight == "a" else 10.51))
    sources = find_sources([tmp_path])
    assert list(read(sample("timestamps.MRK"), sources, "a/Timestamp.MRK")) == [f"a/{FIRST}"]
    with pytest.raises(CovimapError, match="put it into its flight's folder"):
        read(sample("timestamps.MRK"), sources)
    with pytest.raises(CovimapError, match="748 m from their photos' own positions, so it is of another flight"):
        read(sample("timestamps.MRK"), sources, "b/Timestamp.MRK")


def test_a_flight_log_has_its_height_over_the_sea_and_its_tenths_of_seconds(read, clip):
    track = read(sample("flight_log.csv"), clip)["v.mp4"]
    assert track.at == pytest.approx(np.arange(30) / 10, abs=1e-6)
    assert (track.fixes[0, :3], track.datum) == (pytest.approx((47.2001, 10.5001, 640.08)), "sea")


def test_of_two_clocks_that_in_utc_counts_and_a_counter_that_disagrees_does_not(read, clip):
    rows = (f"2025-05-06 12:00:0{n},2025-05-06 10:00:0{n},{n * 9},47.{n},10\n" for n in range(3))
    track = read("datetime(local),datetime(utc),time(s),lat,lon\n" + "".join(rows), clip)["v.mp4"]
    assert (track.at.tolist(), read.notes) == ([0, 1, 2], [])


@pytest.mark.parametrize(("letters", "signs"), [("EN", (1, 1)), ("WS", (-1, -1)), ("WN", (1, -1))])
def test_autel_s_subtitles(tmp_path, letters, signs):
    text = sample("autel.srt").replace("(E:", f"({letters[0]}:").replace(" N:", f" {letters[1]}:")
    (tmp_path / "v.srt").write_text(text)
    position = own_track(write_clip(tmp_path / "v.mp4"), print).position(0, 0.0)
    assert position.coordinates == (signs[0] * PLACE[0], signs[1] * PLACE[1], PLACE[2])


@pytest.mark.parametrize(
    ("old", "new", "metres"), [("", "", 3), (">150<", ">1.5<", 3), (">150<", ">2<", 4), ("gopro-telemetry", "x", 300)]
)
def test_gopro_telemetry_s_dilution_of_precision(read, clip, old, new, metres):
    position = read(sample("gopro_old.gpx").replace(old, new), clip)["v.mp4"].position(0, 0.0)
    assert (position.coordinates, position.horizontal_m) == (PLACE, metres)


@pytest.mark.parametrize("text", [sample("no_fix.gpx"), sample("gopro_old.gpx").replace(">3d<", ">0<")], ids=range(2))
def test_a_track_without_a_fix_is_refused_for_that(read, clip, text):
    with pytest.raises(CovimapError, match=r"positions\.txt: no point has a fix"):
        read(text, clip)
