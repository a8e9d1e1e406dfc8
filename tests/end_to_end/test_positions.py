import json
import re

import httpx

from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import PHOTOS
from tests.geotagged import MINI, srt, write_clip
from tests.support import covimap, lean_launch, service, until


def stored(folder):
    with reading(MapFolder.open(folder).store("ingest")) as txn:
        return {photo.name: photo.position() for photo in PHOTOS.by_id(txn).values()}


def test_a_bad_file_stops_a_run_before_it_makes_a_map(photos, tmp_path):
    (tmp_path / "geo.txt").write_text("EPSG:4326\nnone.jpg 11 48\n")
    done = covimap("run", photos.path, "--map", tmp_path / "m", "--positions", tmp_path / "geo.txt", status=1)
    assert "geo.txt, line 2: 'none.jpg' matches no photo" in done.stderr
    assert not (tmp_path / "m").exists()


def test_positions_reach_the_map_by_every_way(photos, tmp_path):
    folder, listed = tmp_path / "m", tmp_path / "list.csv"
    a, b, c = sorted(photos.path.iterdir())[:3]
    fed, sent = write_clip(tmp_path / "fed.mp4", MINI), write_clip(tmp_path / "sent.mp4")
    (tmp_path / "sent.SRT").write_text(srt())
    with service(folder, lean_launch(tmp_path), "--port", 0), Client(folder) as client:
        client.feed(a, fed)
        assert (stored(folder)[a.name], stored(folder)["fed.mp4/000000.jpg"].altitude) == (None, 3.5)

        listed.write_text(f"name,lat,lon\n{a.name},48.1,11\n{b.name},48.2,11\nfed.mp4/000000.jpg,48.3,11\n")
        client.feed(b, positions=listed)
        client.wait()  # every node takes the news
        now = stored(folder)
        assert [now[name].latitude for name in (a.name, b.name, "fed.mp4/000000.jpg")] == [48.1, 48.2, 48.3]

        url = until(lambda: re.search(r"http://127\.0\.0\.1:\d+", (tmp_path / "m.log").read_text()))[0]
        listed.write_text(f"name,lat,lon,accuracy\n{c.name},48.4,11,0.03\n")
        covimap("feed", c, sent, "--to", url, "--positions", listed)
        assert until(lambda: stored(folder).get("sent.mp4/000000.jpg")).altitude == 503.5
        assert stored(folder)[c.name].horizontal_m == 0.03

        for bad, cause in (
            ({"latitude": 148, "longitude": 11}, "out of range"),
            ([], "one position"),
            ({}, "latitude"),
        ):
            parts = {"files": ("d.jpg", c.read_bytes()), "positions": ("p.json", json.dumps({"d.jpg": bad}))}
            answer = httpx.post(f"{url}/v1/images", files=parts)
            assert answer.status_code == 400 and cause in answer.text
