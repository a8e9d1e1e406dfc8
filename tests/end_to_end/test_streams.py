import functools
import http.server
import json
import shutil
import socket
import threading

import av
import numpy as np
import pycolmap
import pytest
from evo.tools import file_interface
from PIL import Image

from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import KEYPOINTS
from covimap.tools.evaluation import accuracy
from covimap.tools.synthetic.paths import look_at, read_trajectory
from tests.cameras.rtsp import Rtsp
from tests.support import (
    PATIENCE_S,
    children,
    covimap,
    covimap_json,
    poses_of,
    read_frames,
    service,
    until,
    write_video,
)

MAX_ERROR = 0.05  # on a path 14 long


@pytest.fixture(scope="module")
def frames(video):
    return read_frames(video.path)


def error_by_index(model, video, source_of=lambda index: index):
    truth = list(video.truth.values())
    return accuracy(poses_of(model), {image.name: truth[source_of(image.index)] for image in model.images}).ate


def test_a_video_and_photos_make_one_map_that_exports_every_frame(video, photos, tmp_path):
    folder, out = tmp_path / "a.map", tmp_path / "out"
    status = covimap_json("run", video.path, photos.path, "--map", folder, "--export", out)
    assert (status["images"], status["registered"], status["models"]) == (72, 72, 1)
    assert [(s["frames"], s["posed"], s["dropped"], s["advice"]) for s in status["streams"]] == [(60, 60, 0, "")]
    assert status["streams"][0]["length"] == 60
    (model,) = Client(folder).models()
    assert accuracy(poses_of(model), video.truth | photos.truth).ate < MAX_ERROR

    names = {image.name for image in pycolmap.Reconstruction(out / "sparse" / "0").images.values()}
    assert names == {*video.truth, *photos.truth}
    written = {path.relative_to(out / "images").as_posix() for path in (out / "images").rglob("*.jpg")}
    assert 12 + 3 <= len(written) <= 12 + 25
    covimap("export", out, "--map", folder, "--described-only")
    assert {image.name for image in pycolmap.Reconstruction(out / "sparse" / "0").images.values()} == written

    for kind in ("tum", "kitti"):
        covimap("export", out, "--map", folder, "--format", kind)
    tum = file_interface.read_tum_trajectory_file(out / "walk.mp4.tum.txt")
    np.testing.assert_allclose(tum.timestamps, np.arange(60) / 20, atol=1e-6)
    np.testing.assert_allclose(
        tum.poses_se3, file_interface.read_kitti_poses_file(out / "walk.mp4.kitti.txt").poses_se3, atol=1e-6
    )
    np.testing.assert_allclose(tum.poses_se3[7][:3, :3], model.images[12 + 7].cam_from_world[:, :3].T, atol=1e-6)
    np.testing.assert_allclose(tum.positions_xyz[7], model.images[12 + 7].centre, atol=1e-6)

    again = covimap_json("run", video.path, "--map", folder)
    assert (again["images"], again["pairs_tried"]) == (72, status["pairs_tried"])


def test_an_interrupted_video_goes_on_and_its_poses_are_published(video, tmp_path):
    folder, slow = tmp_path / "a.map", tmp_path / "slow.mp4"
    write_video(slow, read_frames(video.path), rate=8)
    (tmp_path / "launch.toml").write_text('[[sources]]\npath = "slow.mp4"\nrealtime = true')
    with service(folder, tmp_path / "launch.toml") as process, Client(folder) as client:
        until(lambda: client.status().images >= 15)
        children(process)["tracking-1"].kill()
        killed_at = client.status().images
        until(lambda: client.status().images >= killed_at + 14)  # two described frames, or their tracks get no points
    assert Client(folder).status().images < 60
    with service(folder), Client(folder) as client:
        updates = client.subscribe(idle_s=1)
        client.wait(PATIENCE_S)
        client.feed(slow)
        status = client.wait(PATIENCE_S)
        last = max(updates, key=lambda update: update.index)
    assert (status.images, status.registered, status.models) == (60, 60, 1)
    assert (last.name, last.time) == ("slow.mp4/000059.jpg", pytest.approx(59 / 8))
    assert last.captured < last.posed
    assert error_by_index(Client(folder).models()[0], video) < MAX_ERROR


def test_a_sequence_finds_its_place_again_after_a_covered_lens(video, frames, tmp_path):
    (tmp_path / "frames").mkdir()
    for index, rgb in enumerate(frames):
        Image.fromarray(rgb * (not 25 <= index < 35)).save(tmp_path / "frames" / f"{index}.png", compress_level=1)
    covimap("run", tmp_path / "frames", "--sequence", "--fps", 20, "--map", tmp_path / "a.map")
    (model,) = Client(tmp_path / "a.map").models()
    assert [image.index for image in model.images] == [*range(25), *range(35, 60)], "no pose is interpolated"
    assert error_by_index(model, video) < MAX_ERROR


def test_a_truncated_video_gives_its_frames_and_a_warning(frames, tmp_path):
    write_video(tmp_path / "whole.mp4", frames, muxer={"movflags": "faststart"})
    whole = (tmp_path / "whole.mp4").read_bytes()
    (tmp_path / "cut.mp4").write_bytes(whole[: len(whole) * 2 // 3])
    done = covimap("run", tmp_path / "cut.mp4", "--map", tmp_path / "a.map", "--json")
    assert "warning: cut.mp4: the video is truncated" in done.stderr
    assert 30 <= json.loads(done.stdout)["registered"] < 50


def test_a_camera_that_only_rotates_invents_no_depth(town, tmp_path):
    poses = [look_at(np.array([0.0, -6, -13]), np.array([8 * np.sin(n / 8), 2 * np.cos(n / 5), 0])) for n in range(40)]
    write_video(tmp_path / "turn.mp4", [town.render(pose) for pose in poses])
    status = covimap_json("run", tmp_path / "turn.mp4", "--map", tmp_path / "a.map", status=1)
    assert (status["images"], status["points"]) == (40, 0)
    assert "lacks parallax" in covimap("status", "--map", tmp_path / "a.map").stdout


def test_a_stream_that_repeats_itself_retires_frames_and_keeps_their_poses(video, frames, tmp_path):
    order, folder = [*range(60), *range(59, -1, -1)] * 5, tmp_path / "a.map"
    write_video(tmp_path / "long.mp4", [frames[index] for index in order])
    (tmp_path / "launch.toml").write_text(
        "[tracking]\ndescribe_parallax = 0.015\n"
        "[mapping.streams]\nspare_frames = 5\n[mapping.keyframes]\nmin_keyframes = 0"
    )
    status = covimap_json("run", tmp_path / "long.mp4", "--map", folder, "--launch", tmp_path / "launch.toml")
    assert (status["registered"], status["models"]) == (600, 1)
    (model,) = Client(folder).models()
    described = [image.id for image in model.images if image.id is not None]
    assert len(described) < 0.7 * max(described)
    with reading(MapFolder(folder).store("extraction")) as txn:
        assert len(list(KEYPOINTS.keys(txn))) <= len(described) + 8
    assert error_by_index(model, video, order.__getitem__) < MAX_ERROR
    assert covimap_json("run", video.path, "--map", shutil.copytree(folder, tmp_path / "b.map"))["registered"] == 660


def test_a_broken_rtsp_stream_is_reconnected_and_its_password_kept_secret(mapped, frames, tmp_path):
    camera, folder = Rtsp(frames, takes=[30, 30]), tmp_path / "a.map"
    with service(folder), Client(folder) as client:
        client.wait(PATIENCE_S)
        done = covimap("feed", camera.url, "--map", folder, "--wait")
        (stream,) = client.status().streams
    assert stream.live and stream.frames + stream.dropped >= 56
    assert stream.posed >= 0.8 * stream.frames > 15
    log = (tmp_path / "a.map.log").read_text()
    assert "trying again in 0.5 s" in log and "trying again in 2 s" in log
    assert "hunter2" not in log + done.stderr + covimap("status", "--map", folder, "--images").stdout
    assert not any(b"hunter2" in path.read_bytes() for path in folder.rglob("*") if path.is_file())


def test_a_video_over_http_is_mapped_and_an_unreachable_url_is_named(frames, tmp_path):
    write_video(tmp_path / "walk.ts", frames)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, socket.socket() as closed:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        closed.bind(("127.0.0.1", 0))
        urls = (
            f"http://127.0.0.1:{server.server_port}/walk.ts",
            f"rtsp://a:hunter2@127.0.0.1:{closed.getsockname()[1]}/x",
        )
        done = covimap("run", *urls, "--map", tmp_path / "a.map", "--json")
        server.shutdown()
    assert [json.loads(done.stdout)[key] for key in ("registered", "rejected")] == [60, 1]
    assert "Connection refused" in done.stderr
    assert "hunter2" not in done.stderr + done.stdout


def test_a_rolling_shutter_that_turns_fast_starts_no_model(data, tmp_path):
    write_video(
        clip := tmp_path / "turning.mp4", read_frames(data / "desk-rotation" / "desk-rotation.mp4")[:130], rate=30
    )
    status = covimap_json("run", clip, "--map", tmp_path / "map", status=1)
    assert (status["images"], status["points"]) == (130, 0)
    assert "parallax" in status["streams"][0]["advice"]


@pytest.mark.parametrize(
    ("name", "rows", "ate"), [("corridor", range(60), 0.042), ("kitchen", range(760, 960, 4), 0.028)]
)
def test_a_real_video_that_starts_badly_is_mapped_right(data, tmp_path, name, rows, ate):
    with av.open(str(data / name / f"{name}.mp4")) as source:
        kept = [frame.to_ndarray(format="rgb24") for n, frame in enumerate(source.decode(video=0)) if n in rows]
    write_video(clip := tmp_path / "clip.mp4", kept, rate=6)
    covimap("run", clip, "--map", tmp_path / "a.map")
    (model,) = Client(tmp_path / "a.map").models()
    truth = read_trajectory(data / name / "truth.txt")
    result = accuracy(poses_of(model), {image.name: truth[f"{rows[image.index]:06d}"] for image in model.images})
    assert result.posed == len(rows)
    assert result.ate < ate
