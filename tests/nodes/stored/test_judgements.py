"""The verdict as commands and a running service give it."""

import json
import shutil

import numpy as np

from covimap.nodes.judge import node as judge_node
from covimap.nodes.sfm.diagnostics import verdict
from covimap.nodes.stored import verdicts
from covimap.nodes.stored.judgements import judge, judge_afresh
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.rest import watch
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.tools.bench.alarms import within_bounds
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.rendered import Town
from covimap.tools.terminal.reports import status_lines
from tests.release.surface import assert_kept, json_lines
from tests.support import children, covimap, covimap_json, lean_launch, service, until


def is_judged(folder):
    with StoredMap.open(folder) as stored:
        return verdicts.is_judged(stored)


def test_a_run_leaves_its_verdict_for_status(mapped, photos):
    folder = MapFolder.open(mapped)
    assert is_judged(folder)
    status = covimap_json("status", "--map", mapped, "--images")
    (quality,) = status["quality"]
    assert (quality["verdict"], quality["findings"], quality["stale"]) == ("good", [], False)
    assert 0.05 < quality["reprojection_px"] < 0.6 and quality["cameras"][0]["images"] == 12
    assert all(0 < image["uncertainty"]["position_share"] < 0.01 for image in status["image_list"])
    assert status_lines(read_status(folder))[1].startswith("model 0: good, reprojection error 0.")

    truth = {name.removesuffix(".jpg"): pose for name, pose in photos.truth.items()}
    assert np.mean(within_bounds(read_models(folder)[0], judge(folder)[0], truth)) >= 0.85


def test_strict_fails_on_a_wrong_camera_and_still_exports(photos, town, tmp_path):
    files = sorted(photos.path.iterdir())[:6]
    camera = f"SIMPLE_PINHOLE,{1.3 * town.camera.params[0]},240,180"
    where = "--map", tmp_path / "a.map", "--export", tmp_path / "out", "--launch", lean_launch(tmp_path)
    done = covimap("run", *files, *where, "--camera", camera, "--strict", "--json", status=1)
    assert "check that `--camera`" in done.stderr and "--strict asks for a good one" in done.stderr
    assert (tmp_path / "out" / "sparse" / "0").is_dir()
    finding = json.loads(done.stdout)["quality"][0]["findings"][0]
    assert finding["code"] == "wrong_camera" and sorted(finding["images"]) == [file.name for file in files]
    assert_kept("finding", json_lines(finding))


def test_a_released_map_is_judged_once_and_a_damaged_verdict_again(stored):
    assert read_status(stored).quality[0].findings[0].code == "not_judged"
    first = judge(stored)
    assert first[0].images and read_status(stored).quality[0] == first[0].quality
    stored.verdict.write_bytes(stored.verdict.read_bytes()[:100])
    assert not is_judged(stored)
    assert judge(stored) == first and is_judged(stored)


def test_a_service_judges_again_after_a_change(mapped, tmp_path):
    shutil.copytree(mapped, folder := tmp_path / "a.map")
    with service(folder, lean_launch(tmp_path)) as process, Client(folder) as client:
        assert until(lambda: children(process).get("judge"))
        covimap("remove", "view-011.jpg", "--map", folder)
        quality = until(lambda: next((q for q in client.status().quality if not q.stale), None))
        assert (quality.verdict, quality.cameras[0].images) == ("good", 11)
        assert children(process)["judge"].nice() == 19


def test_the_judge_keeps_to_a_small_share_while_the_map_changes():
    schedule = judge_node.Schedule(judged_at=100, cost_s=2)
    assert not schedule.is_due(now=105, paused=True) and schedule.is_due(now=111, paused=True)
    assert not schedule.is_due(now=190, paused=False) and schedule.is_due(now=201, paused=False)


def test_the_judge_waits_while_the_mapper_refines(mapped, monkeypatch):
    settling, judged = [], []

    def samples(folder):
        for now in (True, True, False):
            settling.append(now)
            yield next(watch(folder))

    monkeypatch.setattr("covimap.nodes.stored.rest._is_mapping", lambda _: settling[-1])
    monkeypatch.setattr(judge_node, "_BUSY_EVERY_S", 0)
    monkeypatch.setattr(judge_node, "watch", samples)
    monkeypatch.setattr(judge_node, "judge", lambda _: judged.append(settling[-1]))
    judge_node.main(MapFolder.open(mapped), mapped, None)
    assert judged == [False]


def test_only_a_model_whose_evidence_has_changed_is_judged_again(tmp_path, monkeypatch):
    for seed in (1, 2):
        Town(seed, 480, 360, rearranged=True).write_photos(tmp_path / str(seed), orbit(5, 8, 9, 50), f"town-{seed}")
    late = (tmp_path / "2" / "town-2-004.jpg").rename(tmp_path / "late.jpg")
    where = "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path), "--camera", "SIMPLE_PINHOLE,432,240,180"
    covimap("run", tmp_path / "1", tmp_path / "2", *where)
    folder = MapFolder.open(tmp_path / "a.map")
    earlier, judged, real = folder.verdict.read_bytes(), [], verdict.judge_model
    covimap("run", late, *where)
    folder.verdict.write_bytes(earlier)
    monkeypatch.setattr(verdict, "judge_model", lambda e: judged.append(e.photos[0].name) or real(e))
    judgements = judge(folder)
    assert len(judged) == 1 and "town-2" in judged[0]
    assert judgements == judge_afresh(folder)[1] and [len(one.images) for one in judgements] == [5, 5]
