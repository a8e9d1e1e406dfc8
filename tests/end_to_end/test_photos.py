import json
import shutil
from importlib.metadata import version

import numpy as np
import pycolmap
import pytest
from PIL import Image

from covimap.nodes.stored.exports.point_quality import determined_points
from covimap.protocol.client import Client
from covimap.tools.evaluation import accuracy
from covimap.tools.synthetic.paths import read_trajectory
from tests.release.surface import assert_kept, json_lines
from tests.support import PATIENCE_S, covimap, covimap_json, poses_of, service


def colmap_poses(model):
    return {image.name: image.cam_from_world().matrix() for image in model.images.values()}


@pytest.mark.parametrize("kind", ["colmap", "colmap-text"])
def test_pycolmap_opens_an_export_that_is_accurate_and_consistent(mapped, photos, tmp_path, kind):
    covimap("export", tmp_path, "--map", mapped, "--format", kind)
    model, status = pycolmap.Reconstruction(tmp_path / "sparse" / "0"), covimap_json("status", "--map", mapped)
    assert (status["registered"], status["models"], status["points"]) == (12, 1, model.num_points3D())
    assert accuracy(colmap_poses(model), photos.truth).auc_3 > 90
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() < 0.5
    by_points = {(e.image_id, e.point2D_idx, n) for n, point in model.points3D.items() for e in point.track.elements}
    by_images = {(n, row, p.point3D_id) for n, image in model.images.items() for row, p in enumerate(image.points2D)}
    assert by_points == by_images
    assert {path.name for path in (tmp_path / "images").iterdir()} == photos.truth.keys()


def test_a_ply_holds_every_determined_point(mapped, tmp_path):
    covimap("export", tmp_path / "cloud.ply", "--map", mapped, "--format", "ply")
    cloud = pycolmap.Reconstruction()
    cloud.import_PLY(tmp_path / "cloud.ply")
    assert cloud.num_points3D() == len(determined_points(Client(mapped).models()[0]).xyz)


def test_an_export_replaces_its_own_files_only(mapped, tmp_path):
    covimap("export", tmp_path, "--map", mapped)
    (tmp_path / "sparse" / "0" / "notes.txt").write_text("mine")
    covimap("export", tmp_path, "--map", mapped, "--format", "colmap-text")
    assert (tmp_path / "sparse" / "0" / "notes.txt").read_text() == "mine"
    assert not list(tmp_path.glob("sparse/0/*.bin"))
    (tmp_path / "points.ply").write_text("mine")
    assert "not written by covimap" in covimap("export", tmp_path, "--map", mapped, "--format", "ply", status=1).stderr


def test_a_second_run_appends_in_the_same_frame_and_repeats_no_work(photos, tmp_path):
    folder = tmp_path / "a.map"
    first = covimap_json("run", *sorted(photos.path.iterdir())[:7], "--map", folder)
    before = np.array([image.centre for image in Client(folder).models()[0].images])
    second = covimap_json("run", photos.path, "--map", folder)
    (model,) = Client(folder).models()
    assert (first["registered"], second["images"], second["registered"], second["pairs_tried"]) == (7, 12, 12, 66)
    assert second["points"] > first["points"]
    after = np.array([image.centre for image in model.images[:7]])
    assert np.abs(after - before).max() < 0.005 * np.ptp(before, axis=0).max()

    third = covimap_json("run", photos.path, "--map", folder)
    assert (third["pairs_tried"], third["points"]) == (66, second["points"])
    np.testing.assert_array_equal(Client(folder).models()[0].xyz, model.xyz)


def test_a_running_service_takes_files_arrays_and_portraits(photos, tmp_path):
    folder, files = tmp_path / "a.map", sorted(photos.path.iterdir())
    with service(folder), Client(folder) as client:
        covimap("feed", *files[:8], "--map", folder, "--wait")
        assert client.status().registered == 8
        updates = client.subscribe(idle_s=PATIENCE_S)
        portrait = np.rot90(np.asarray(Image.open(files[8])), -1)
        assert client.feed_array(portrait, "view-000.jpg").name == "view-000~2.jpg"
        assert client.feed_bytes(files[0].read_bytes(), "again.jpg").outcome == "duplicate"
        assert next(updates).name == "view-000~2.jpg"
        assert client.wait(PATIENCE_S).registered == 9
        (model,) = client.models()
    turned, upright = model.images[-1], model.images[0]
    assert (turned.width, turned.height, turned.camera.params[0]) == (360, 480, upright.camera.params[0])
    local = model.xyz[turned.points] @ turned.cam_from_world[:, :3].T + turned.cam_from_world[:, 3]
    focal, *centre, _ = turned.camera.params
    assert np.median(np.linalg.norm(local[:, :2] / local[:, 2:] * focal + centre - turned.xy, axis=1)) < 0.5


def test_bad_files_are_named_and_the_rest_go_on(photos, tmp_path):
    given = tmp_path / "given"
    given.mkdir()
    for file in sorted(photos.path.iterdir())[:4]:
        shutil.copy(file, given / file.name.replace("-", " "))
    (given / "cut.jpg").write_bytes(file.read_bytes()[:5000])
    Image.new("RGB", (480, 360), "grey").save(given / "blank.png")
    done = covimap("run", given, "--map", tmp_path / "a.map", "--json")
    assert "rejected cut.jpg: the image is damaged or truncated" in done.stderr
    assert [json.loads(done.stdout)[key] for key in ("images", "registered", "rejected")] == [5, 4, 1]
    listing = covimap("status", "--map", tmp_path / "a.map", "--images").stdout
    assert "view 000.jpg: registered" in listing
    assert "blank.png: unregistered: has too little detail" in listing
    covimap("export", tmp_path / "out", "--map", tmp_path / "a.map", "--format", "colmap-text")
    names = colmap_poses(pycolmap.Reconstruction(tmp_path / "out" / "sparse" / "0"))
    assert len(names) == 4 and all((tmp_path / "out" / "images" / name).exists() for name in names)


def test_photos_that_make_no_model_end_in_an_explanation(photos, tmp_path):
    done = covimap(
        "run", photos.path / "view-000.jpg", "--map", tmp_path / "a.map", "--export", tmp_path / "out", status=1
    )
    assert "view-000.jpg: unregistered: matches no other image" in done.stderr
    assert "no model could be made" in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_wrong_call_gets_one_line(photos, mapped, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "wrong.toml").write_text("[maping]")
    newer, new = shutil.copytree(mapped, tmp_path / "newer.map"), tmp_path / "a.map"
    (newer / "covimap.json").write_text('{"format": 99}')
    for arguments, status, cause in [
        (["run", tmp_path / "absent", "--map", new], 1, "absent: no such file"),
        (["run", tmp_path / "empty", "--map", new], 1, "empty: the folder holds no images"),
        (["run", photos.path, "--map", new, "--camera", "PINHOLE,1"], 2, "takes 4 numbers"),
        (["run", photos.path, "--map", photos.path], 1, "is not a map"),
        (["run", photos.path, "--map", newer], 1, "format 99, newer"),
        (["launch", tmp_path / "wrong.toml", "--map", new], 2, "did you mean 'mapping'"),
        (["status", "--map", new], 1, "no such map"),
        (["feed", photos.path, "--map", mapped], 1, "no service is running"),
    ]:
        (line,) = covimap(*arguments, status=status).stderr.splitlines()
        assert cause in line
    assert not new.exists()


def test_status_says_the_same_however_it_is_spelled(mapped):
    for flags in ([], ["--json"]):
        spellings = ["--map", mapped, *flags], [*flags, "--map", mapped], [f"--map={mapped}", *flags]
        (output,) = {covimap("status", *words).stdout for words in spellings}
        assert output.startswith("{") == bool(flags)


def test_the_version_is_printed():
    assert covimap("--version").stdout == f"covimap {version('covimap')}\n"


def test_the_demo_reports_its_error_and_draws_the_map(tmp_path):
    result = covimap_json("demo", "--out", tmp_path)
    assert_kept("demo", json_lines(result))
    assert result["registered"] == 24
    assert result["position_rmse"] < 0.02
    assert len(np.unique(np.asarray(Image.open(result["picture"])))) > 100


@pytest.mark.parametrize(("name", "count", "auc_3"), [("fountain", 11, 97.3), ("castle", 30, 96.4)])
def test_surveyed_photos_keep_their_accuracy(data, tmp_path, name, count, auc_3):
    """Each floor is just under the worst of five seeds."""
    covimap("run", data / name / "images", "--map", tmp_path / "a.map")
    (model,) = Client(tmp_path / "a.map").models()
    truth = {f"{stem}.jpg": pose for stem, pose in read_trajectory(data / name / "truth.txt").items()}
    result = accuracy(poses_of(model), truth)
    assert result.posed == count
    assert result.auc_3 >= auc_3
