import resource
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from covimap.launch.schema import read_launch_file
from covimap.launch.supervisor import Service
from covimap.nodes.stored.status.summary import read_status
from covimap.nodes.stored.upkeep import backup
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol.client import Client
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Remove
from covimap.protocol.requests import Requester
from covimap.protocol.store import reading
from covimap.protocol.tables import PHOTOS
from tests.support import COMMAND, PATIENCE_S, covimap, covimap_json, lean_launch, until


def test_copies_of_a_working_map_are_sound_and_go_on_where_it_was(stored, photos, tmp_path, monkeypatch):
    launch, files, copies = lean_launch(tmp_path), sorted(photos.path.iterdir())[4:8], []
    with reading(stored.store("ingest")) as txn:
        image, photo = next(row for row in PHOTOS.by_id(txn).items() if row[1].name == "view-000.jpg")
    images, copy_file, requester = read_status(stored).images, backup._copy_file, Requester(stored)

    def remove_then_copy(*paths):
        for _ in range(2):  # the second answer comes after the turn that would delete the file
            requester.ask("ingest", Remove, image)
        copy_file(*paths)

    with Service(stored.path, read_launch_file(launch)), Client(stored.path) as client, ThreadPoolExecutor() as pool:
        client.feed(*files)
        with monkeypatch.context() as patch:
            patch.setattr(backup, "_copy_file", remove_then_copy)
            backup.back_up(stored, tmp_path / "early")
        until(lambda: not stored.original(photo.digest).exists())
        done = pool.submit(client.wait, PATIENCE_S)
        until(lambda: read_status(stored).backlog["matching"] < len(files))
        while len(copies) < 3 or (not done.done() and len(copies) < 12):
            copies.append(tmp_path / f"copy-{len(copies)}")
            backup.back_up(stored, copies[-1])
        assert done.result().images == images + len(files) - 1
    requester.close()
    assert [check_map(MapFolder.open(copy)) for copy in (tmp_path / "early", *copies)] == [[]] * (len(copies) + 1)
    assert read_status(MapFolder.open(tmp_path / "early")).backlog["mapping"] > 0
    grown = covimap_json("run", photos.path / "view-008.jpg", "--map", tmp_path / "early", "--launch", launch)
    assert grown["images"] == grown["registered"] == images + len(files) + 1


def test_a_backup_that_cannot_be_finished_leaves_nothing(stored, tmp_path):
    done = subprocess.run(
        [COMMAND, "backup", tmp_path / "out" / "copy", "--map", stored.path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 16, 1 << 16)),
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 1
    assert done.stderr == f"covimap: {tmp_path}/out/copy: cannot write the backup: File too large\n"
    assert not list((tmp_path / "out").iterdir())


def test_a_backup_clears_up_after_a_killed_one_and_overwrites_nothing(stored, tmp_path):
    left = tmp_path / ".copy.partial-backup-killed"
    left.mkdir()
    (left / "lock").touch()
    covimap("backup", tmp_path / "copy", "--map", stored.path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy", "stored.map"]
    for out, cause in ((tmp_path / "copy", "exists already"), (stored.path / "copy", "inside its map")):
        with pytest.raises(CovimapError, match=cause):
            backup.back_up(stored, out)
    next(stored.originals.glob("*/*")).write_bytes(b"rot")
    with pytest.raises(CovimapError, match="is damaged"):
        backup.back_up(stored, tmp_path / "other")
