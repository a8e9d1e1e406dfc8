"""`covimap.reconstruct` and `covimap.open`."""

import inspect
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import typer
from PIL import Image

import covimap
from covimap.tools.cli import app
from covimap.tools.evaluation import accuracy
from tests.support import poses_of, until


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder of this process and of those that it starts."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", None)
    return folder


def test_one_call_gives_the_poses_of_run_and_leaves_nothing_behind(photos, mapped, scratch, capsys):
    (model,) = covimap.reconstruct(photos.path, progress=True).models
    assert not list(scratch.iterdir())
    assert "\r[####################] 12 of 12 images done" in capsys.readouterr().err
    (of_run,) = covimap.open(mapped).models
    assert poses_of(model).keys() == poses_of(of_run).keys()
    assert all(np.array_equal(pose, poses_of(of_run)[name]) for name, pose in poses_of(model).items())
    assert model.verdict == "good"
    image = model.images[0]
    seen = (model.xyz[image.points] @ image.cam_from_world[:, :3].T + image.cam_from_world[:, 3]) @ image.K.T
    assert np.median(np.linalg.norm(seen[:, :2] / seen[:, 2:] - image.xy, axis=1)) < 1
    assert model.to_pycolmap().num_points3D() == len(model.xyz)


def test_arrays_are_mapped_and_a_kept_map_locates_and_exports(photos, tmp_path):
    arrays = np.array([Image.open(photos.path / name) for name in list(photos.truth)[:5]])
    (model,) = covimap.reconstruct(arrays[:4], map=tmp_path / "a.map", quality="fast").models
    assert [image.name for image in model.images] == [f"{number:06d}.png" for number in range(4)]
    stored = covimap.open(tmp_path / "a.map")
    poses = [*(image.cam_from_world for image in model.images), np.array(stored.locate(arrays[4]).cam_from_world)[:3]]
    assert accuracy(dict(zip(photos.truth, poses, strict=False)), photos.truth).median_pair_error_deg < 1
    stored.export(tmp_path / "scene", format="splat", downscale=[2])
    assert len(list((tmp_path / "scene" / "images_2").iterdir())) == stored.status.registered == 4


def test_it_takes_every_option_of_run():
    flags = {flag for option in typer.main.get_command(app).commands["run"].params for flag in option.opts}
    ours = {f"--{name.replace('_', '-')}" for name in inspect.signature(covimap.reconstruct).parameters}
    assert {flag for flag in flags if flag.startswith("--")} - {"--json"} == ours - {"--inputs", "--progress"}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda folder: covimap.reconstruct(folder / "absent"), "absent"),
        (lambda folder: covimap.reconstruct([]), "empty"),
        (lambda folder: covimap.reconstruct([np.zeros((9, 9), np.complex64)]), "input 0"),
        (lambda folder: covimap.reconstruct(folder, quality="superb"), "superb"),
        (lambda folder: covimap.open(folder / "absent"), "absent"),
    ],
)
def test_errors_are_of_one_kind_and_name_the_cause(call, cause, tmp_path):
    with pytest.raises(covimap.CovimapError, match=cause):
        call(tmp_path)


def test_a_script_without_a_guard_ends_cleanly_on_an_interrupt(photos, scratch, tmp_path):
    listening = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)"  # a background job is not
    (script := tmp_path / "script.py").write_text(
        f"{listening}\nimport covimap\ncovimap.reconstruct({str(photos.path)!r})\n"
    )
    with subprocess.Popen([sys.executable, script], stderr=subprocess.PIPE, text=True) as caller:
        started = until(lambda: len(found := psutil.Process(caller.pid).children(recursive=True)) > 3 and found)
        caller.send_signal(signal.SIGINT)
        assert caller.communicate(timeout=60)[1].rstrip().endswith("KeyboardInterrupt")
    until(lambda: not any(child.is_running() and child.status() != "zombie" for child in started), 10)
    assert not list(scratch.iterdir())


def test_importing_it_loads_no_library():
    code = "import sys, covimap; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "covimap" in loaded and not {"numpy", "zmq", "msgspec"} & set(loaded)
