import re
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image

from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.sources import Source, find_sources
from covimap.protocol.formats.clocks import parse_offset
from covimap.protocol.formats.given import read_positions
from covimap.protocol.formats.media import MediaIndex
from covimap.protocol.positions import Position
from tests.geotagged import gpx, write_clip

PHOTOS = [Source(name, name) for name in ("IMG_1.JPG", "Tür 2.jpg")]
EXPECTED = {"IMG_1.JPG": (48.125, 11.5, 520.25), "Tür 2.jpg": (48.1255, 11.5005, 521.0)}


@pytest.fixture
def read(tmp_path):
    def read(text, sources=PHOTOS, *, encoding="utf-8", offset_s=None, fps=30):
        (path := tmp_path / "positions.txt").write_bytes(text.encode(encoding))
        read.notes = []
        given = read_positions(path, MediaIndex(sources, fps=fps), read.notes.append, offset_s)
        return {subject.name: place for subject, place in (given.photos | given.tracks).items()}

    return read


@pytest.fixture
def clip(tmp_path):
    return find_sources([write_clip(tmp_path / "v.mp4", creation_time="2024-05-31T12:00:10Z")])


def photo(path, taken="", zone="", at=None):
    tags = Image.Exif()
    tags.get_ifd(ExifTags.IFD.Exif).update({0x9003: taken, 0x9011: zone})
    if at:
        tags.get_ifd(ExifTags.IFD.GPSInfo).update({1: "N", 2: (at[0], 0, 0), 3: "E", 4: (at[1], 0, 0)})
    Image.new("L", (8, 8)).save(path, exif=tags)
    return Source(str(path), path.name)


@pytest.mark.parametrize(
    "text",
    [
        "EPSG:4326\nIMG_1.JPG 11.5 48.125 520.25\nTür 2.jpg 11.5005 48.1255 521 0 0 0 0 0 more words",
        "name,latitude,longitude,altitude\nIMG_1.JPG,48.125,11.5,520.25\nTür 2.jpg,48.1255,11.5005,521",
        "Flug vom 3.5.\r\n\r\nBild;Länge;Breite;Höhe (m)\r\n"
        "img_1.jpg;11,5;48,125;520,25\r\n;;;\r\nTÜR 2;11,5005;48,1255;521",
        "Lat\tLon\tAlt [cm]\tFile\n48°7'30\"N\t11°30'E\t52025\tC:\\DCIM\\IMG_1.dng\n"
        '48.1255\t11.5005\t52100\t"Tür 2.jpg"',
        "EPSG:4326\nIMG_1.JPG\t\t11.5\t48.125\t520.25\nTür 2.jpg\t11.5005\t48.1255\t521\nTotal\t23\t96\t1041",
        "#Label,X/Longitude,Y/Latitude,Z/Altitude\nIMG_1.JPG,11.5,48.125,520.25\nTür 2.jpg,11.5005,48.1255,521",
        "id,image,time,lat,lng,ele\n1,IMG_1.JPG,1/2/24 9:00,48.125,11.5,520.25\n2,Tür 2.jpg,,48.1255,11.5005,521",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_one_list_as_several_people_save_it(read, text, encoding):
    assert {name: p.coordinates for name, p in read(text, encoding=encoding).items()} == EXPECTED
    assert read.notes == []


def test_accuracies_and_the_kind_of_height(read):
    assert read("WGS84 UTM 54N\nIMG_1.JPG 500000 4000000 12 10 0 0 0.02 0.05")["IMG_1.JPG"] == Position(
        pytest.approx(36.144718099), pytest.approx(141), 12, 0.02, 0.05, "file"
    )
    text = "name,lat,lon,ellipsoidal height,std east (cm),std north (cm),std up (cm)\nIMG_1.JPG,48,11,5,2,3,6"
    assert read(text)["IMG_1.JPG"] == Position(48, 11, 5, 0.03, 0.06, "file", "ellipsoid")


def test_names_that_match_nothing_and_photos_without_a_line_are_named(read):
    assert list(read("name,lat,lon\nIMG_1.JPG,48,11\nIMG_9.JPG,48,11\nTür 2.jpg,,")) == ["IMG_1.JPG"]
    unmatched, bare = read.notes
    assert "line 3: 'IMG_9.JPG' matches no photo" in unmatched
    assert re.search(r"1 of the photos .*Tür 2\.jpg", bare)


def test_folders_tell_namesakes_apart(read):
    sources = [Source(name, name) for name in ("a/1.jpg", "b/1.jpg")]
    assert read("name,lat,lon\nB\\1.jpg,48,12\nx/a/1.jpg,48,11", sources)["a/1.jpg"].longitude == 11
    with pytest.raises(CovimapError, match=r"line 2: '1\.jpg' may be 'a/1\.jpg' or 'b/1\.jpg'"):
        read("name,lat,lon\n1.jpg,48,11", sources)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("IMG_1.JPG 11.5 48.1 520", "line 1: .* neither a system of coordinates"),
        ("name,x,y\nIMG_1.JPG,11.5,48.1", "line 1: x and y need a system"),
        ("name,lat,lon\nIMG_1.JPG,141.5,36.1", "line 2: .* swapped"),
        ("name,lat,lon\nIMG_1.JPG,11.5E,48.1N", "line 2: .* swapped"),
        ("name,lat,lon,alt\nIMG_1.JPG,48,1,11,5,520", "line 2: .* decimal commas"),
        ("name;lat;lon;alt\nIMG_1.JPG;48.1;11.5;1,234", "line 2: the height '1,234' may be 1234 or a decimal"),
        ("name,lat,lon\nIMG_1.JPG,48,11\nimg_1.JPG,48,11\nIMG_1.JPG,48.1,11", "line 4: .* another position in line 2"),
        ("name,lat,lon\nDSC_1.JPG,48,11", "line 2: 'DSC_1.JPG' matches no photo"),
        ("name,lat,lon,accuracy\nIMG_1.JPG,48,11,-2", "line 2: the accuracy '-2'"),
        ("EPSG:4326\nIMG_1.JPG\t\t48.1\t52\nTür 2.jpg\t11.5\t48.1\t52", "line 2: a coordinate is missing"),
        ("lat,lon\n48,11", "line 1: the header needs a column `name`"),
        ("time,lat,lon\n0,48,11\n1,48,11", "the track of a video, and there is none"),
        ("time,lat,lon\n01/02/2024 10:00:00,48,11", "line 2: .* its day or its month first"),
        ("time,lat,lon\n31.05.2024 10:00,48,11", "line 2: .* lost its seconds"),
        ('<gpx>\n<trkpt lat="48" lon="x"><time>2024-05-31T12:00:00Z</time></trkpt></gpx>', "line 2: lon 'x'"),
        ('<gpx><trkpt lat="48" lon="11"/></gpx>', "its points have no times"),
        ("<gpx>\n</trk>", "line 2: not GPX"),
        ("1\n00:00:00,000 --> 00:00:01,000\nHello", "hold no positions"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, message):
    with pytest.raises(CovimapError, match=rf"positions\.txt.*{message}"):
        read(text)


def test_a_swap_that_stays_on_the_earth_shows_against_the_photos_or_the_other_rows(read, tmp_path):
    with pytest.raises(CovimapError, match=r"line 2: .* its photo's own position: latitude and longitude are swapped"):
        read("EPSG:4326\na.jpg 48.0001 11.0001", [photo(tmp_path / "a.jpg", at=(48, 11))])
    sources = [Source(f"{n}.jpg", f"{n}.jpg") for n in range(4)]
    rows = "name,lat,lon\n0.jpg,48.001,11\n1.jpg,48.002,11\n2.jpg,48.003,11\n3.jpg,"
    with pytest.raises(CovimapError, match=r"line 5: .* the other rows: latitude and longitude are swapped"):
        read(rows + "11,48.004", sources)
    assert read(rows + "52.5,13.4", sources)["3.jpg"].latitude == 52.5  # merely false: that is the mapper's to find


@pytest.mark.parametrize(
    "text",
    [
        "time,lat,lon\n0,48.0,11\n2,48.2,11",
        "id;Time (ms);lat;lon\n1;0;48,0;11\n2;2000;48,2;11",
        "time,lat,lon\n00:00:02.0,48.2,11\n00:00:00.0,48.0,11",
        "frame,lat,lon\n0,48.0,11\n20,48.2,11",
        "video,time,lat,lon\nV.MP4,0,48.0,11\nV.MP4,2,48.2,11",
        "EPSG:4326\nv.mp4/000000.jpg 11 48.0\n000020 11 48.2",
        "timestamp,lat,lon\n1717156810000,48.0,11\n1717156812000,48.2,11",
        "date,time,lat,lon\n31.05.2024,12:00:10,48.0,11\n31.05.2024,12:00:12,48.2,11",
        "time,lat,lon\n2024-05-31T14:00:10+02:00,48.0,11\n5/31/2024 12:00:12 PM,48.2,11",
    ],
)
def test_a_track_as_a_table(read, clip, text):
    assert read(text, clip)["v.mp4"].position(5, 0.5) == Position(pytest.approx(48.05), 11, source="file")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lat,lon\n0,48,11\n2000,48,11", "name their unit"),
        ("time,lat,lon\n12:00:10,48,11\n12:00:11,48,11", "count them from its first frame"),
        ("name,lat,lon\nv.mp4,48,11", "line 2: 'v.mp4' is a video"),
        (gpx("2024-06-01T12:00:00", 60), "taken from 2024-05-31 12:00:10 .* the track is from 2024-06-01"),
    ],
    ids=range(4),
)
def test_a_track_that_misses_its_video(read, clip, text, message):
    with pytest.raises(CovimapError, match=message):
        read(text, clip)


def test_the_frames_of_a_sequence_go_by_their_files(read, tmp_path):
    (folder := tmp_path / "seq").mkdir()
    for number in (1, 2, 3):
        photo(folder / f"{number:06d}.jpg")
    track = read("name,lat,lon\n000001.jpg,48,11\n000003.jpg,48.2,11", find_sources([folder], sequence=True))["seq"]
    assert (track.at.tolist(), track.by_index) == ([0, 2], True)


def second_of(position):
    return round((position.latitude - 48) * 1e5, 3)


def test_photos_are_matched_to_a_track_in_the_one_zone_that_fits(read, tmp_path):
    sources = [photo(tmp_path / "a.jpg", "2024:05:31 14:00:20"), photo(tmp_path / "b.jpg", "2024:05:31 14:30:00")]
    found = read(gpx("2024-05-31T12:00:00", 60), sources)
    assert {name: second_of(position) for name, position in found.items()} == {"a.jpg": 20}
    assert "+2:00 from UTC" in read.notes[0] and "b.jpg" in read.notes[1]


def test_where_several_zones_fit_the_user_or_the_photo_must_say_which(read, tmp_path):
    track, local = gpx("2024-05-31T12:00:00", 7200, step_s=20), [photo(tmp_path / "a.jpg", "2024:05:31 14:00:20")]
    with pytest.raises(CovimapError, match=r"\+1:00 or \+2:00 from UTC; .*--clock-offset"):
        read(track, local)
    assert second_of(read(track, local, offset_s=parse_offset("+2:00:05"))["a.jpg"]) == 15
    assert second_of(read(track, [photo(tmp_path / "a.jpg", "2024:05:31 14:00:20", "+01:00")])["a.jpg"]) == 3620


def test_clock_offsets():
    assert list(map(parse_offset, ("12.5", "-3", "+2:00", "-5:30:12", None))) == [12.5, -3, 7200, -19812, None]
    with pytest.raises(UsageError, match="hours and minutes"):
        parse_offset("2h")


def test_between_fixes_a_bend_widens_a_stated_accuracy(read, clip):
    rows = "time,lat,lon,accuracy\n0,48,11,0.02\n1,48.0001,11,0.02\n2,{},11,0.02"
    straight, braking = (read(rows.format(last), clip)["v.mp4"] for last in (48.0002, 48.00018))
    assert straight.position(0, 1.5).horizontal_m == pytest.approx(0.02)
    assert braking.position(0, 1.0).horizontal_m == 0.02
    assert braking.position(0, 1.5).horizontal_m == pytest.approx(np.hypot(0.02, 2.224 / 8))


def test_a_missing_file(tmp_path):
    with pytest.raises(CovimapError, match=r"none\.csv: no such file"):
        read_positions(Path(tmp_path / "none.csv"), MediaIndex(PHOTOS), print)
