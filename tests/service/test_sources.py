"""Uploaded videos, watched folders, and the commands on a map that no service runs on."""

import hashlib
import subprocess
import time

import pytest

from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.folder import MapFolder
from tests.service.helpers import copy_of, noise, served
from tests.support import COMMAND, children, covimap, covimap_json, until


def test_an_uploaded_video_survives_a_kill_and_is_deleted_once_read(video, tmp_path):
    with served(tmp_path / "walk.map") as site:
        children(site.process)["mapping"].suspend()
        (first,) = site.upload(video.path)
        site.process.kill()
    assert (first["outcome"], first["id"]) == ("accepted", "video-1")
    assert [path.read_bytes() for path in site.folder.uploads.iterdir()] == [video.path.read_bytes()]
    until(lambda: site.folder.sockets() is None)
    with served(tmp_path / "walk.map") as site:
        assert site.wait()["images"] == 60
        record = site.http.get("/v1/images/video-1").json()
        assert (record["state"], record["frames"]) == ("registered", 60) and record["posed"] >= 55
        assert site.upload(("again.mp4", video.path.read_bytes())) == [first | {"outcome": "duplicate"}]
        assert not list(site.folder.uploads.iterdir())


def test_a_video_is_removed_whole_and_so_is_the_last_image(mapped, video, tmp_path):
    def counts():
        return [site.wait()[key] for key in ("images", "registered", "rejected", "streams")]

    with served(copy_of(mapped, tmp_path)) as site:
        site.upload(video.path)
        assert counts()[:2] == [72, 72]
        covimap("remove", "walk.mp4", "--map", site.folder.path)
        assert sum(path.is_file() for path in (site.folder.path / "originals").rglob("*")) == 12
        assert counts() == [12, 12, 0, []]

        assert site.upload(video.path)[0]["outcome"] == "accepted"
        assert site.http.delete("/v1/images/video-2").status_code == 200  # before it has been read
        until(lambda: not any(name.startswith("tracking") for name in children(site.process)), 60)
        assert counts() == [12, 12, 0, []] and not list(site.folder.uploads.iterdir())

        for image in range(12):
            site.http.delete(f"/v1/images/{image}").raise_for_status()
        assert counts() == [0, 0, 0, []] and site.wait()["points"] == 0


def test_watched_folders_wait_for_files_that_are_being_copied(tmp_path):
    inbox, remote = tmp_path / "inbox", tmp_path / "remote"
    inbox.mkdir(), remote.mkdir()
    (inbox / "early.jpg").write_bytes(noise(0))
    with served(tmp_path / "site.map", rest='[[sources]]\npath = "inbox"\nwatch = true') as site:
        feed = subprocess.Popen([COMMAND, "feed", remote, "--watch", "--to", site.url], stderr=subprocess.PIPE)
        try:
            (inbox / "download.jpg.part").write_bytes(noise(3)[:2000])
            with (inbox / "slow.jpg").open("wb", buffering=0) as slow:
                slow.write(noise(1)[:2000])
                time.sleep(1)
                (remote / "day").mkdir()
                (remote / "day" / "later.jpg").write_bytes(noise(2))
                until(lambda: read_status(site.folder).images == 2, 30)  # the pause in slow.jpg is older than this
                assert read_status(site.folder).rejected == 0
                slow.write(noise(1)[2000:])
            until(lambda: read_status(site.folder).images == 3, 30)
        finally:
            feed.terminate()
        assert feed.communicate(timeout=30)[1].endswith(b"stopped\n") and feed.returncode == 0
    listed = covimap_json("status", "--map", site.folder.path, "--images")["image_list"]
    assert sorted(image["name"] for image in listed) == ["day/later.jpg", "early.jpg", "slow.jpg"]


def test_remove_starts_the_graph_and_locate_needs_none(mapped, photos, tmp_path):
    folder, photo = MapFolder(copy_of(mapped, tmp_path)), min(photos.path.iterdir())
    before = read_status(folder)
    done = covimap("remove", photo.name, "absent.jpg", "--map", folder.path, status=1)
    assert "absent.jpg" in done.stderr and read_status(folder) == before

    covimap("remove", photo.name, "--map", folder.path)
    after, (model,) = read_status(folder), read_models(folder)
    assert after.registered == before.registered - 1 and len(model.xyz) == after.points < before.points
    assert not after.running and not folder.original(hashlib.sha256(photo.read_bytes()).hexdigest()).exists()

    (tmp_path / "nowhere.jpg").write_bytes(noise(0))
    lines = covimap("locate", photo, tmp_path / "nowhere.jpg", "--map", folder.path).stdout.splitlines()
    assert "model 0" in lines[0] and "inliers" in lines[0] and "nowhere.jpg: not found" in lines[1]
    assert read_status(folder) == after


@pytest.mark.parametrize("arguments", [(), ("--map", "a", "--to", "b"), ("--map", "a", "--watch", "--wait")])
def test_feed_refuses_a_wrong_call(tmp_path, arguments):
    assert len(covimap("feed", tmp_path, *arguments, status=2).stderr.splitlines()) == 1
