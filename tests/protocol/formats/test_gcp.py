import pytest

from covimap.protocol.control import Distance, Mark
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import Source
from covimap.protocol.formats.gcp import read_gcp
from covimap.protocol.formats.media import MediaIndex

# The zone's central meridian is 141 degrees east, and 4,000 km up it lies at this latitude.
PLACE = pytest.approx((36.144718099, 141.0, 12.5), abs=1e-8)
ROWS = """\
500000.00 4000000.00 12.5 100.5 200.25 a.jpg north gate
500000.00 4000000.00 12.5 300 400 b.jpg north gate
500040.25 4000010.50 13.0 500 600 b.jpg well
"""


@pytest.fixture
def read(tmp_path):
    def read(text, *rest, encoding="utf-8"):
        (path := tmp_path / "gcp_list.txt").write_bytes(text.encode(encoding))
        return read_gcp(path, *rest)

    return read


@pytest.mark.parametrize(
    "header",
    [
        "+proj=utm +zone=54 +ellps=WGS84 +datum=WGS84 +units=m +no_defs\t",
        "EPSG:32654",
        "epsg: 32654;;;;;",
        "WGS84 UTM 54N",
        "wgs 84 / utm zone 54n",
        "WGS 84 / UTM zone 54N",
        "Survey of 3 May 2021, by A. N.\n\n# measured twice\nWGS84 UTM 54 N",
        "EPSG:32654\ngeo_x geo_y geo_z im_x im_y image_name gcp_name",
    ],
)
def test_every_form_of_header(read, header):
    gate, well = read(f"{header}\n{ROWS.replace('north gate', 'gate')}").points
    assert (gate.name, gate.position, well.name) == ("gate", PLACE, "well")
    assert [(m.image, m.x, m.y) for m in gate.marks] == [("a.jpg", 100.5, 200.25), ("b.jpg", 300, 400)]


def test_degrees_have_the_longitude_first_and_the_south_has_its_own_zones(read):
    assert read("EPSG:4326\n141 36.144718099 12.5 1 2 a.jpg").points[0].position == PLACE
    assert read("WGS84 UTM 54S\n500000 6000000 NaN 1 2 a.jpg").points[0].position[::2] == (
        pytest.approx(-36.1447),
        None,
    )


def test_a_german_spreadsheet(read):
    text = "WGS84 UTM 54N;;;;;;\r\n;;;;;;\r\n500.000,00;4.000.000,00;12,5;100,5;200,25;Straße 1.JPG;Tür\r\n"
    for encoding in ("cp1252", "utf-16", "utf-8-sig"):
        (point,) = read(text, encoding=encoding).points
        assert (point.name, point.position, point.marks) == ("Tür", PLACE, [Mark("Straße 1.JPG", 100.5, 200.25, 3)])


def test_marks_without_labels_are_grouped_by_their_coordinates(read):
    points = read("EPSG:32654\n" + ROWS.replace(" north gate", "").replace(" well", "")).points
    assert [len(point.marks) for point in points] == [2, 1]


def test_check_points_and_distances(read):
    control = read("EPSG:32654\n" + ROWS.replace("well", "CHK-1").replace("north gate", "gate check"))
    assert [(point.name, point.check) for point in control.points] == [("gate", True), ("CHK-1", True)]
    control = read("none\n- - - 1 2 a.jpg A\nNaN NaN NaN 3 4 a.jpg B\ndistance a b 125 cm")
    assert control.distances == [Distance("A", "B", 1.25)]
    assert [point.position for point in control.points] == [None, None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS, "line 1: .* neither a system of coordinates"),
        ("EPSG:99999999\n" + ROWS, "line 1: .* no known system"),
        ("WGS84 UTM 54\n" + ROWS, "line 1: .* N or S"),
        ("EPSG:32654\n", "holds no marks"),
        ("EPSG:32654\n4000000 500000 1 2 3 a.jpg", "line 2: .* easting and northing are swapped"),
        ("EPSG:4326\n36.1 141.0 1 2 3 a.jpg", "line 2: .* latitude and longitude are swapped"),
        ("EPSG:32654\n500000 4000000 100.5 200.5 a.jpg", "line 2: "),
        ("EPSG:32654\n" + ROWS + "5OOOOO 4000000 1 2 3 c.jpg", "line 5: '5OOOOO' is not a coordinate"),
        ("EPSG:32654\n" + ROWS + "500041 4000010 13 1 2 c.jpg well", "line 5: 'well' has other coordinates in line 4"),
        ("EPSG:32654\n" + ROWS + "#REF! 4000000 1 2 3 c.jpg", "line 5: '#REF!' is not a coordinate"),
        ("EPSG:32654\n" + ROWS + "distance well gate 3", "line 5: no mark has the label 'gate'"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, message):
    with pytest.raises(CovimapError, match=f"gcp_list.txt.*{message}"):
        read(text)


def test_names_are_checked_against_what_is_fed(read):
    notes, subjects = [], MediaIndex([Source("B.JPG", "B.JPG"), Source("v.mp4", "v.mp4", "file")])
    control = read("EPSG:32654\n" + ROWS + "500040.25 4000010.5 13 1 2 V/12.jpg well", subjects, notes.append)
    assert len(notes) == 1 and "line 2: 'a.jpg' matches no photo" in notes[0]
    assert control.points[1].marks[1].image == "v.mp4/000012.jpg"
    with pytest.raises(CovimapError, match=r"line 2: 'a\.jpg' matches no photo"):
        read("EPSG:32654\n" + ROWS, MediaIndex([Source("c.jpg", "c.jpg")]))
