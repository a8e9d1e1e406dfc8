import os
import re
import resource
import shutil
import subprocess
from contextlib import suppress

import httpx
import pytest

from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol.client import Client
from covimap.protocol.errors import DiskFullError
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import open_reader
from tests.support import COMMAND, PATIENCE_S, covimap, lean_launch, service, until


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    words = ["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(words, capture_output=True).returncode:
        pytest.skip("this user may not mount a small file system")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk):
    with (disk / "filler").open("ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
        while True:
            file.write(bytes(1 << 20))


def test_a_service_waits_out_a_full_disk(disk, tmp_path, photos, video):
    folder, files, log = tmp_path / "a.map", sorted(photos.path.iterdir())[:6], tmp_path / "a.map.log"
    (disk / "map").mkdir()
    folder.symlink_to(disk / "map")
    with service(folder, lean_launch(tmp_path, "[gateway]\nmin_free_mb = 1")) as process, Client(folder) as client:
        url = until(lambda: re.search(r"http://[^/]+", log.read_text()))[0]
        with httpx.Client(base_url=url, timeout=PATIENCE_S, trust_env=False) as http:
            client.feed(*files[:4])
            http.post("/v1/images", files={"files": ("walk.mp4", video.path.read_bytes())}).raise_for_status()
            until(lambda: client.status().images > 4)
            fill(disk)  # with photos and frames in every stage
            for attempt in (lambda: client.feed(files[4]), client.wait):
                with pytest.raises(DiskFullError, match=r"a\.map: the disk is full"):
                    attempt()
            assert http.post("/v1/images", files={"files": ("a.jpg", files[5].read_bytes())}).status_code == 507
            assert http.post("/v1/wait").status_code == 507
            assert check_map(MapFolder(folder)) == []

            (disk / "filler").unlink()

            def fed():
                with suppress(DiskFullError):
                    return client.feed(*files)

            assert [receipt.outcome for receipt in until(fed)] == ["duplicate"] * 4 + ["accepted"] * 2
            status = http.post("/v1/wait").raise_for_status().json()
        assert process.poll() is None
    assert (status["images"], status["registered"], status["rejected"]) == (66, 66, 0)
    assert check_map(MapFolder(folder)) == []
    assert "Traceback" not in log.read_text()


def test_a_map_on_a_full_disk_gives_errors_and_no_crash(disk, stored, photos):
    folder = shutil.copytree(stored.path, disk / "a.map")
    fill(disk)
    assert "No space left" in covimap("status", "--map", folder, status=1).stderr  # it has no lock files yet
    assert "No space left" in covimap("run", photos.path, "--map", disk / "new.map", status=1).stderr
    os.truncate(disk / "filler", 0)
    assert open_reader(folder / "ingest").read().id() > 0


def test_a_run_that_cannot_write_ends_with_the_cause(tmp_path, photos):
    done = subprocess.run(
        [COMMAND, "run", photos.path, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 1
    assert "a.map: a write failed" in done.stderr.splitlines()[-1]
    assert check_map(MapFolder(tmp_path / "a.map")) == []
