"""What has been released keeps working. Additions pass; a removal or a change of spelling fails."""

import hashlib
import json
import re
from pathlib import Path

import pytest

from covimap.launch.schema import read_launch_file
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.protocol.client import Client
from tests.fixtures import stored_map
from tests.release.surface import (
    assert_kept,
    bus_lines,
    client_lines,
    command_lines,
    json_lines,
    package_lines,
    route_lines,
)
from tests.service.helpers import noise, served
from tests.support import covimap, covimap_json, lean_launch

LAUNCH_FILE = Path(__file__).with_name("launch.toml")
MODELS = ["SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "OPENCV_FISHEYE"]
CHOICES = {
    "device": ["auto", "cpu", "cuda"],
    "extraction.extractor": ["sift", "opencv_sift", "xfeat"],
    "retrieval.descriptor": ["vlad", "netvlad", "dinov2"],
    "retrieval.device": ["auto", "cpu", "cuda"],
    "matching.pairs.device": ["auto", "cpu", "cuda"],
    "matching.selection.strategy": ["covisibility", "top-k", "exhaustive"],
    "mapping.adjustment.solver": ["schur", "ceres"],
    "mapping.cameras.model": [*MODELS, "FULL_OPENCV", "EQUIRECTANGULAR", "auto"],
}


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("format-1.tar.xz", "958ecfdcd02524639c95d7b4cb46a962365e99be9b1e617d25bab3dda0af892b"),
        ("release-ce0b1bd.tar.xz", "75945e5a99085ade0cabd8a8dffdf5b831e12090fd4994205567e40b398ebf88"),
    ],
)
def test_the_stored_map_of_a_release_is_never_written_again(name, digest):
    assert hashlib.sha256(stored_map.ARCHIVE.with_name(name).read_bytes()).hexdigest() == digest


def test_a_map_of_the_second_release_opens_whole_and_takes_more_photos(photos, tmp_path):
    """It has five photos, one with a mask; a video; four control points; and a photo that was called mirrored."""
    folder = stored_map.unpack(tmp_path / "a.map", stored_map.ARCHIVE.with_name("release-ce0b1bd.tar.xz"))
    where = "--map", folder.path
    before = covimap_json("status", *where)
    assert (before["images"], before["registered"], before["points"]) == (30, 29, 982)
    assert "is sound" in covimap("check", *where).stdout

    covimap("run", photos.path / "view-005.jpg", *where, "--launch", lean_launch(tmp_path))
    after = covimap_json("status", "--images", *where)
    assert (after["images"], after["registered"], after["models"]) == (31, 30, 1)
    assert [point["state"] for point in after["control"]["points"]] == ["used"] * 4
    places = [status["model_sizes"][0]["place"] for status in (before, after)]
    assert places[1]["metres_per_unit"] == pytest.approx(places[0]["metres_per_unit"], rel=0.05)
    (left_out,) = [image for image in after["image_list"] if image["state"] != "registered"]
    assert left_out["name"] == "flipped.jpg" and "looks mirrored" in left_out["reason"]
    assert "is sound" in covimap("check", *where).stdout


def test_commands_and_flags():
    assert_kept("command", command_lines())


def test_the_python_client():
    assert_kept("client", client_lines())


def test_the_python_package():
    assert_kept("package", package_lines())


def test_the_messages_of_the_bus():
    assert_kept("bus", bus_lines())


def test_every_key_of_a_launch_file_is_still_read():
    assert read_launch_file(LAUNCH_FILE).sources[0].fps == 25


@pytest.mark.parametrize("key", CHOICES)
def test_every_choice_of_a_launch_file_is_still_read(key, tmp_path):
    for choice in CHOICES[key]:
        (tmp_path / "a.toml").write_text(f'{key} = "{choice}"')
        read_launch_file(tmp_path / "a.toml")


def test_exit_statuses(stored, tmp_path):
    covimap("--version")
    covimap("-h")
    covimap("status", "--map", tmp_path / "missing", status=1)
    covimap("export", tmp_path / "out", "--map", stored.path, "--model", 9, status=1)
    covimap("status", "--map", stored.path, "--unknown", status=2)
    covimap("locate", tmp_path, "--map", stored.path, "--camera", "PINHOLE,1", status=2)


def test_export_layouts(stored, tmp_path):
    lines = []
    for kind in ("colmap", "colmap-text", "ply", "tum", "kitti", "nerfstudio", "splat"):
        export(stored, out := tmp_path / kind, ExportOptions(Format(kind), align=Align.UPRIGHT))
        lines += [f"{kind} {path.relative_to(out)}" for path in sorted(out.rglob("[!.]*")) if path.is_file()]
        for path in sorted(out.glob("*.json")):
            lines += json_lines(json.loads(path.read_text()), f"{kind} {path.name} ")
    assert_kept("export", lines)


def test_what_a_stopped_map_answers(stored, photos, tmp_path):
    where = "--map", stored.path
    assert_kept("status", json_lines(covimap_json("status", *where)))
    answer = covimap_json("status", "--images", *where)
    assert_kept("verdict", json_lines(answer["quality"]))
    listed = answer["image_list"]
    assert_kept("status image_list", json_lines(listed))
    assert_kept("check", json_lines(covimap_json("check", *where)))
    status = Client(stored.path).status()
    parts = {"model_sizes": status.model_sizes[0], "streams": status.streams[0]}
    assert_kept("client status", (f"{name}[].{field}" for name, part in parts.items() for field in dir(part)))
    ran = covimap_json("run", photos.path / "view-000.jpg", *where, "--launch", lean_launch(tmp_path))
    assert_kept("status", json_lines(ran))


def test_what_a_service_answers(stored, photos, tmp_path):
    known, new = photos.path / "view-000.jpg", photos.path / "view-004.jpg"
    (empty := tmp_path / "empty.jpg").touch()
    (nowhere := tmp_path / "nowhere.jpg").write_bytes(noise(0))
    with served(stored.path, "", "--port", 0) as site:
        get, where = site.http.get, ("--map", stored.path)
        assert_kept("route", route_lines(get("/openapi.json").json()))
        assert [get(page).status_code for page in ("/", "/docs")] == [200, 200]
        assert_kept("upload", json_lines(site.post(known, empty).json()))
        assert_kept("upload", json_lines(covimap_json("feed", known, empty, *where)))
        assert_kept("locate", json_lines(site.post(new, nowhere, route="/v1/locate").json()))
        assert_kept("locate", json_lines(covimap_json("locate", new, nowhere, *where)))
        assert_kept("status", json_lines(get("/v1/status").json()))
        assert_kept("status", json_lines(site.wait()))
        streams = site.wait()["streams"]
        photo = site.upload(known)[0]["id"]
        assert_kept("photo", json_lines(get(f"/v1/images/{photo}").json()))
        assert_kept("video", json_lines(get(f"/v1/images/video-{streams[0]['id']}").json()))
        assert_kept("error", json_lines(get("/v1/images/999").json()))
        assert_kept("health", json_lines(get("/healthz").json()))
        assert_kept("metric", re.findall(r"^# TYPE (.*)", get("/metrics").text, re.M))
        assert_kept("removal", json_lines(site.http.delete(f"/v1/images/{photo}").json()))
