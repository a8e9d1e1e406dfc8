"""One service on the town's map, used as a contributor would."""

import hashlib
import io
import json
import socket
import struct
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pycolmap
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.geometry.transforms import angle_deg
from covimap.nodes.stored.snapshots import read_models
from covimap.protocol import tables
from covimap.protocol.store import reading
from covimap.tools.synthetic.paths import orbit
from tests.service.helpers import copy_of, counts, jpeg, noise, served
from tests.support import children, covimap, covimap_json, until


@pytest.fixture(scope="module")
def site(mapped, tmp_path_factory):
    folder = copy_of(mapped, tmp_path_factory.mktemp("site"))
    with served(folder, "max_body_mb = 4\nmax_photo_mb = 1\nmax_files = 8") as site:
        yield site


@pytest.fixture(scope="module")
def poses():
    """Between those of the map's photos."""
    return orbit(9, 13.5, 6.5, degrees=110)[1:]


def error_deg(site, photos, cam_from_world, truth):
    (model,) = read_models(site.folder)
    known = [image for image in model.images if image.name in photos.truth]
    to_truth = align_poses(
        np.array([i.cam_from_world for i in known]), np.array([photos.truth[i.name] for i in known]), 10
    )
    return angle_deg(to_truth.poses(np.array(cam_from_world))[:, :3] @ truth[:, :3].T)


def test_each_file_of_an_upload_gets_its_own_outcome(site, photos, town, poses):
    old, new = min(photos.path.iterdir()), jpeg(town.render(poses[0]))
    files = site.upload(("new.jpg", new), old, ("cut.jpg", new[:3000]), ("empty.jpg", b""), ("clip.mp4", b"no video"))
    assert [file["outcome"] for file in files] == ["accepted", "duplicate", "rejected", "rejected", "rejected"]
    assert "truncated" in files[2]["cause"] and "empty" in files[3]["cause"] and "not a video" in files[4]["cause"]
    assert site.folder.original(hashlib.sha256(new).hexdigest()).read_bytes() == new
    waited, asked = site.wait(), site.http.get("/v1/status").json()
    assert counts(waited) == counts(asked) == counts(covimap_json("status", "--map", site.folder.path))
    record = site.http.get(f"/v1/images/{files[0]['id']}").json()
    assert record["state"] == "registered" and error_deg(site, photos, record["cam_from_world"], poses[0]) < 0.5
    assert not list(site.folder.scratch.iterdir())


def test_a_photo_of_nowhere_has_a_reason_and_unknown_ids_have_none(site):
    (file,) = site.upload(("nowhere.jpg", noise(0)))
    site.wait()
    record = site.http.get(f"/v1/images/{file['id']}").json()
    assert (record["state"], record["cam_from_world"]) == ("unregistered", None) and record["reason"]
    for wrong in ("9999", "-1", "x", "9" * 30, "video-0", "video-7"):
        assert site.http.get(f"/v1/images/{wrong}").status_code == 404
        assert site.http.delete(f"/v1/images/{wrong}").status_code == 404


def test_the_same_photo_from_many_clients_is_accepted_once(site):
    with ThreadPoolExecutor(12) as pool:
        files = [file for (file,) in pool.map(lambda n: site.upload((f"{n}.jpg", noise(1))), range(12))]
    assert sorted(file["outcome"] for file in files) == ["accepted"] + ["duplicate"] * 11
    assert len({file["id"] for file in files}) == 1


def test_names_choose_no_path_and_never_collide_in_an_export(site, town, poses, tmp_path):
    names = ["IMG_0001.jpg", "IMG_0001.jpg", "../../up.jpg", "trip/a.jpg", "trip"]
    files = site.upload(*((name, jpeg(town.render(pose))) for name, pose in zip(names, poses[1:], strict=False)))
    stored = [file["name"] for file in files]
    assert stored == ["IMG_0001.jpg", "IMG_0001~2.jpg", "up.jpg", "trip/a.jpg", "trip~2"]
    early = site.http.get("/v1/export", params={"format": "colmap"})  # while they are being mapped
    site.wait()
    for number, response in enumerate([early, site.http.get("/v1/export")]):
        zipfile.ZipFile(io.BytesIO(response.content)).extractall(out := tmp_path / str(number))
        model = pycolmap.Reconstruction(out / "sparse" / "0")
        assert model.compute_mean_reprojection_error() < 1
        assert all((out / "images" / image.name).is_file() for image in model.images.values())
    assert {image.name for image in model.images.values()} >= {*stored, "trip~2.jpg"} - {"trip~2"}
    until(lambda: not list(site.folder.scratch.iterdir()), 10)


def test_an_export_that_cannot_be_made_says_why(site):
    assert site.http.get("/v1/export?format=obj").status_code == 422
    refused = site.http.get("/v1/export?align=gps")
    assert refused.status_code == 409 and "cannot align to GPS" in refused.json()["detail"]
    assert site.http.get("/v1/export?min_images=0").status_code == 422
    refused = site.http.get("/v1/export?min_images=1000")
    assert refused.status_code == 409 and "nothing to export: the largest model has" in refused.json()["detail"]


@pytest.fixture
def idle_site(mapped, tmp_path):
    """The shared site has photos without a pose, which re-matching works on at any pause."""
    with served(copy_of(mapped, tmp_path)) as site:
        yield site


def test_locate_gives_the_true_pose_and_changes_nothing(idle_site, photos, town, poses, tmp_path):
    site = idle_site
    before, pixels = site.wait(), town.render(poses[6])
    sideways = Image.Exif()
    sideways[0x0112] = 6
    upright_portrait = ("turned.jpg", jpeg(pixels, exif=sideways))
    zoomed = ("zoomed.jpg", jpeg(np.asarray(Image.fromarray(pixels[45:-45, 60:-60]).resize((600, 450)))))
    files = ("a.jpg", jpeg(pixels)), upright_portrait, zoomed, ("b.jpg", noise(2)), ("c.jpg", b"text")
    found = site.post(*files, route="/v1/locate").json()["images"]
    assert [place["outcome"] for place in found] == ["found", "found", "found", "not found", "rejected"]
    turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    for place, truth in zip(found, (poses[6], turn @ poses[6], poses[6]), strict=False):
        assert place["inliers"] > 50 and error_deg(site, photos, place["cam_from_world"], truth) < 0.5
    (tmp_path / "a.jpg").write_bytes(files[0][1])
    assert covimap_json("locate", tmp_path / "a.jpg", "--map", site.folder.path)["images"] == found[:1]
    assert counts(site.http.get("/v1/status").json()) == counts(before)


def test_delete_leaves_nothing_of_the_photo(site, town, poses):
    data = jpeg(town.render(poses[7]))
    image = site.upload(("mine.jpg", data))[0]["id"]
    before = site.wait()
    assert site.http.delete(f"/v1/images/{image}").json()["state"] == "removed"
    after = site.wait()
    assert (after["images"], after["registered"]) == (before["images"] - 1, before["registered"] - 1)
    assert site.http.get(f"/v1/images/{image}").status_code == 404
    assert not site.folder.original(hashlib.sha256(data).hexdigest()).exists()
    assert len(read_models(site.folder)[0].xyz) == after["points"]  # so every point has two images that remain
    rows = {
        "extraction": (tables.KEYPOINTS, tables.DESCRIPTORS),
        "retrieval": (tables.VECTORS, tables.SIGNATURES),
        "matching": (tables.VIEWS,),
        "mapping": (tables.PLACEMENTS, tables.OBSERVATIONS),
    }
    for node, kinds in rows.items():
        with reading(site.folder.store(node)) as txn:
            assert not any(table.has(txn, image) for table in kinds)


def vast_png():
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    return (
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">2I5B", 10**5, 10**5, 8, 0, 0, 0, 0)) + chunk(b"IDAT", b"")
    )


def test_limits_give_413(site):
    part = b'--b\r\nContent-Disposition: form-data; name="files"; filename="a.mp4"\r\n\r\n'
    chunked = site.http.post(
        "/v1/images", content=iter([part, bytes(5 << 20)]), headers={"Content-Type": "multipart/form-data; boundary=b"}
    )
    many = site.post(*[("a.jpg", b"x")] * 9)
    for response in (chunked, many, site.post(("big.jpg", bytes(2 << 20))), site.post(("vast.png", vast_png()))):
        assert response.status_code == 413 and response.headers["Retry-After"] and "limit" in response.text
    with socket.create_connection((site.http.base_url.host, site.http.base_url.port), 5) as connection:
        connection.sendall(b"POST /v1/images HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 413")  # before any of the body
    assert not list(site.folder.scratch.iterdir())


def test_malformed_uploads_store_nothing(site):
    before, multipart = site.wait(), {"Content-Type": "multipart/form-data; boundary=b"}
    cut = b'--b\r\nContent-Disposition: form-data; name="files"; filename="a.jpg"\r\n\r\n' + noise(3)
    assert site.http.post("/v1/images", content=cut, headers=multipart).status_code == 400
    assert site.http.post("/v1/images", content=b"nonsense", headers=multipart).status_code == 400
    assert site.http.post("/v1/images", files={"photo": noise(3)}).status_code == 400
    assert site.http.post("/v1/images", content=noise(3)).status_code == 415
    assert site.post(("a.jpg", noise(3)), params={"camera": "PINHOLE,1"}).status_code == 400
    assert counts(site.http.get("/v1/status").json()) == counts(before)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
    ],
)
def test_other_origins_are_refused(site, headers):
    assert site.post(("a.jpg", noise(4)), headers=headers).status_code == 403
    assert site.http.delete("/v1/images/0", headers=headers).status_code == 403
    assert site.http.get("/v1/export", headers=headers).status_code == 403
    assert site.http.get("/v1/images/0", headers={"Origin": site.url}).status_code == 200


def test_only_the_gateway_has_a_port_and_it_guards_the_viewer(site):
    assert site.http.get("/viewer/").status_code == 200
    until(lambda: site.http.get("/viewer/data/images/999").status_code == 404, 60)
    ports = {c.laddr for child in children(site.process).values() for c in child.net_connections() if not c.raddr}
    assert ports == {("127.0.0.1", site.http.base_url.port)}
    foreign = {"Sec-Fetch-Site": "cross-site"}
    assert site.http.get("/viewer/", headers=foreign).status_code == 200  # a link
    assert site.http.get("/viewer/data/images/0/picture?side=160", headers=foreign).status_code == 403


def test_metrics_and_the_api_description(site):
    status = site.wait()
    families = {family.name: family for family in text_string_to_metric_families(site.http.get("/metrics").text)}
    for name in ("backlog", "rate", "delay_seconds"):
        assert [sample.labels["node"] for sample in families[f"covimap_node_{name}"].samples] == list(tables.PIPELINE)
    assert families["covimap_registered"].samples[0].value == status["registered"]
    description = site.http.get("/openapi.json").json()
    named = {part.split('"')[0] for part in json.dumps(description).split("#/components/schemas/")[1:]}
    assert "Outcome" in named and named <= description["components"]["schemas"].keys()


def test_feed_to_keeps_relative_names_and_can_be_repeated(site, tmp_path):
    (tmp_path / "day 1").mkdir()
    (tmp_path / "day 1" / "é.jpg").write_bytes(noise(5))
    (tmp_path / "bad\x1b[2J.jpg").write_bytes(b"text")
    (tmp_path / "large.jpg").write_bytes(bytes(5 << 20))
    first = covimap("feed", tmp_path, "--to", site.url, "--wait", "--json")
    outcomes = {file["name"]: file["outcome"] for file in json.loads(first.stdout)["files"]}
    assert outcomes == {"day 1/é.jpg": "accepted", "bad_[2J.jpg": "rejected", "large.jpg": "rejected"}
    assert "\x1b" not in first.stderr and site.http.get("/v1/status").json()["backlog"]["mapping"] == 0
    assert "0 accepted, 1 duplicate, 2 rejected" in covimap("feed", tmp_path, "--to", site.url).stderr


def test_a_killed_gateway_comes_back_on_its_port(site, tmp_path):
    (tmp_path / "a.jpg").write_bytes(noise(6))
    children(site.process)["gateway"].kill()
    assert "1 accepted" in covimap("feed", tmp_path, "--to", site.url).stderr


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(site, tmp_path):
    port = site.http.base_url.port
    done = covimap("launch", "--map", tmp_path / "other.map", "--port", port, status=1)
    assert f"port {port}: address already in use" in done.stderr and not (tmp_path / "other.map").exists()
