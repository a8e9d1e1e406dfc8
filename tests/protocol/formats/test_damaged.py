"""A damaged file is read or refused with a short message, in time that grows only as its size does."""

import random
import re
import time
from pathlib import Path

import pytest

from covimap.protocol import messages
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import Source
from covimap.protocol.formats.gcp import read_gcp
from covimap.protocol.formats.given import read_positions
from covimap.protocol.formats.media import MediaIndex
from covimap.protocol.validation import check_message

FILES = sorted((Path(__file__).parents[2] / "fixtures" / "positions").iterdir())
SUBJECTS = MediaIndex([Source("A_0001.JPG", "A_0001.JPG"), Source("v.mp4", "v.mp4", "file")])
LIMIT_S = 3.0  # of processor time. Each file here takes well under a second, and in quadratic time it takes many more
TABLE, GCP, CUE = "name,lat,lon\nA_0001.JPG,", "EPSG:32632\n", "1\n00:00:00,000 --> 00:00:01,000\n"
POINT = '<gpx><trkpt lat="47" lon="10">'
PIECES = [*" \t\r\n,;|\"'#()[<>/.-+:09xeN%", '""', "\u0301\u0323", "٣", "²", "<a>", "GPS(", "nan", "1e308", "9" * 5000]

LARGE = {
    "digits": TABLE + "1" * 40_000 + "x,10",
    "nested tags": POINT + "<a>" * 40_000 + "\n" * 40_000 + "</a>" * 40_000 + "</trkpt></gpx>",
    "attribute defaults": f"<!DOCTYPE gpx [<!ATTLIST a b CDATA '{'x' * 500_000}'>]><gpx>" + "<a/>" * 200_000,
    "carriage returns": TABLE + "47,10" + "\r" * 160_000 + "x",
    "accents": TABLE + "47,10,a" + "\u0301\u0323" * 80_000,
    "accents in a name": "name,lat,lon\n" + "\u0f73" * 80_000 + ",47,10",
    "spaces in a header": "name lat" + " " * 160_000 + "lon",
    "brackets in a header": "name,lat,lon," + "(" * 120_000,
    "spaces in a PROJ string": "+proj=utm" + " " * 160_000 + "zone",
    "a long PROJ string": "+proj=utm +zone=32 +title=" + "a" * 80_000 + "\n500000 5200000 1 2 3 A_0001.JPG",
    "a long grid name": "+proj=utm +zone=32 +nadgrids=" + "a" * 5000,
    "a long zone": "WGS84 UTM " + "1" * 5000 + "N",
    "a code that is no number": FILES[0].with_name("metashape_lv95.csv").read_text().replace('"2056"', '"2GPS(56"'),
    "a long label": GCP + "500000 5200000 1 2 3 A_0001.JPG " + "a" * 80_000,
    "a repeated system": "EPSG:26717\n" * 5000,
    "a system in many spellings": "".join(f"EPSG{' ' * (n % 40)}:{' ' * (n // 40)}26717\n" for n in range(1600)),
    "an open quote": TABLE + '47,10,"' + "\na" * 40_000,
    "hours": "time,lat,lon\n" + "1" * 5000 + ":00:00,47,10",
    "spaces in a subtitle": CUE + "GPS(10.5,47.2,9) H" + " " * 80_000 + "x",
    "brackets in a subtitle": CUE + "GPS(10.5,47.2,9)" + "GPS(" * 60_000,
    "small coordinates": "+proj=tmerc +lat_0=47\n" + "".join(f"A_0001.JPG {n / 50} 1\n" for n in range(1, 3000)),
    "unlabelled points": GCP + "".join(f"{500_000 + n} 5200000 1 2 3 A_0001.JPG\n" for n in range(4000)),
}


def read_both_ways(path):
    """Read a file as control and as positions. What is accepted must be fit to send to a service."""
    for kind in ("control", "positions"):
        started = time.thread_time()
        try:
            if kind == "control":
                message = messages.SetControl(0, read_gcp(path, SUBJECTS))
            else:
                given = read_positions(path, SUBJECTS, lambda _: None)
                message = messages.SetPositions(
                    0, dict(enumerate(given.photos.values())), dict(enumerate(given.tracks.values()))
                )
        except CovimapError as error:
            assert str(error).startswith(str(path)) and len(str(error)) < 600
        else:
            check_message(message)
        assert time.thread_time() - started < LIMIT_S, kind


@pytest.mark.parametrize("case", LARGE)
def test_a_small_file_takes_little_time(case, tmp_path):
    (path := tmp_path / "a.txt").write_bytes(LARGE[case].encode())
    read_both_ways(path)


@pytest.mark.parametrize("sample", FILES, ids=lambda path: path.name)
def test_seeded_damage(sample, tmp_path):
    draw, path = random.Random(sample.name), tmp_path / "a.txt"
    for attempt in range(25):
        text = sample.read_text()
        start, end = draw.choice([word.span() for word in re.finditer(r"[\w.]+|\W", text)])
        piece = draw.choice(PIECES)
        piece *= 1 if attempt % 10 else 40_000 // len(piece)
        path.write_bytes((text[:start] + piece + text[draw.choice([start, end]) :]).encode())
        read_both_ways(path)
