"""Exports are handed to the tools that read them: COLMAP's undistorter, and evo."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pycolmap
import pytest
from evo.core import metrics, sync
from evo.core.trajectory import PoseTrajectory3D
from evo.main_ape import ape
from evo.tools import file_interface
from PIL import Image

from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.exports.image_files import FileNames
from covimap.protocol.folder import MapFolder
from covimap.tools.bench.variants import ENCODINGS, encoded, oriented
from covimap.tools.synthetic.paths import orbit
from tests.support import covimap, lean_launch

README = Path(__file__).parents[4] / "README.md"
FILES = ENCODINGS | {
    "turned.jpg": lambda image: oriented(image, 6),
    "a.webp.JPG": encoded,  # the name that a.webp would get
    "day 1/100%.heic": ENCODINGS["a.HEIC"],
    "bare-png": lambda image: encoded(image, "PNG"),
    "a.gif": lambda image: encoded(image, "GIF"),
    "a.ppm": lambda image: encoded(image, "PPM"),
    "a.jp2": lambda image: encoded(image, "JPEG2000"),
}


def undistorted(out, capfd):
    """Each image's file as COLMAP's undistorter writes it, by name. It logs its failures and returns normally."""
    capfd.readouterr()
    pycolmap.undistort_images(out.with_name("dense"), out / "sparse" / "0", out / "images", num_threads=1)
    assert not re.findall(r"^E\d{4}.*", capfd.readouterr().err, re.M)
    names = [image.name for image in pycolmap.Reconstruction(out / "sparse" / "0").images.values()]
    return {name: out.with_name("dense") / "images" / name for name in names}


def grey(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("L").resize((60, 45), Image.Resampling.BOX), float)


@pytest.fixture(scope="module")
def every_format(town, tmp_path_factory):
    """A map of one photo in each format, and each photo's small grey copy."""
    work, greys = tmp_path_factory.mktemp("formats"), []
    for (name, make), pose in zip(FILES.items(), orbit(len(FILES), 14, 7, degrees=150), strict=True):
        (path := work / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(make(image := Image.fromarray(town.render(pose))))
        greys.append(np.asarray(image.convert("L").resize((60, 45), Image.Resampling.BOX), float))
    (work / "few.toml").write_text("[extraction]\nmax_features = 1000\n")
    covimap("run", work / "photos", "--map", work / "a.map", "--launch", work / "few.toml")
    return MapFolder.open(work / "a.map"), dict(zip(FILES, greys, strict=True))


@pytest.mark.parametrize("kind", [Format.COLMAP, Format.COLMAP_TEXT, Format.SPLAT])
def test_colmap_undistorts_photos_of_every_format(every_format, tmp_path, capfd, kind):
    folder, greys = every_format
    export(folder, out := tmp_path / "out", ExportOptions(kind))
    files, shown = undistorted(out, capfd), set()
    for name, path in files.items():
        with Image.open(out / "images" / name) as image:
            assert Image.registered_extensions()[path.suffix.lower()] == image.format.replace("MPO", "JPEG"), name
        likeness = {source: np.corrcoef(grey(path).ravel(), pixels.ravel())[0, 1] for source, pixels in greys.items()}
        assert max(likeness.values()) > 0.9, name
        shown.add(max(likeness, key=likeness.get))
    assert shown == set(FILES)


def test_only_a_name_that_cannot_fit_its_file_changes(every_format, tmp_path):
    folder, _ = every_format

    def names(*flags):
        said = covimap("export", tmp_path, "--map", folder.path, *flags).stderr
        return {image.name for image in pycolmap.Reconstruction(tmp_path / "sparse" / "0").images.values()}, said

    found, said = names()
    gained = {"stereo.mpo", "a.HEIC", "a.avif", "jpeg-named.mp4", "no-extension", "day 1/100%.heic"}
    gained |= {"a.gif", "a.ppm", "a.jp2"}
    assert set(FILES) - found == gained | {"a.webp", "bare-png"}
    assert found - set(FILES) == {f"{name}.jpg" for name in gained} | {"a.webp~2.jpg", "bare-png.png"}
    assert f"11 of {len(FILES)} names gained an extension" in said
    for name, exported in (("progressive.jpg", "progressive.jpg"), ("bare-png", "bare-png.png")):
        assert (tmp_path / "images" / exported).read_bytes() == (folder.path.parent / "photos" / name).read_bytes()
    assert names("--no-images")[0] == set(FILES)


def test_a_longer_name_is_still_a_file_of_its_own():
    given = ["a", "A.jpg/b.jpg", "x" + "é" * 127, "y" + "é" * 127]
    names = FileNames(given)
    chosen = [names.choose(name, b"", plain=False) for name in given]
    assert chosen[:2] == ["a~2.jpg", "A.jpg/b.jpg"] and len(set(chosen)) == 4
    assert all(name.endswith(".jpg") and len(name.encode()) <= 255 for name in chosen)


@pytest.fixture(scope="module")
def walk(video, tmp_path_factory):
    """The folder in which the README's example for a video has been run."""
    work = tmp_path_factory.mktemp("readme")
    (example,) = re.findall(r"^covimap (run walk\.mp4 .*)", README.read_text(), re.M)
    places = {"walk.mp4": video.path, "town.map": work / "town.map", "out": work / "out"}
    done = covimap(*(places.get(word, word) for word in shlex.split(example, comments=True)))
    assert "no file" not in done.stderr
    return work


def test_colmap_undistorts_the_readmes_video(walk, capfd):
    files = undistorted(walk / "out", capfd)
    assert len(files) >= 3 and all(path.is_file() for path in files.values())


def test_one_line_says_how_many_poses_have_no_file(walk, video, tmp_path):
    where = "--map", walk / "town.map"
    ran = covimap("run", video.path, *where, "--export", tmp_path / "out", "--launch", lean_launch(tmp_path))
    files = len(list((tmp_path / "out" / "images").rglob("*.jpg")))
    for done in (ran, covimap("export", tmp_path / "out", *where)):
        (line,) = [line for line in done.stderr.splitlines() if "--described-only" in line]
        assert line.startswith(f"{60 - files} of 60 poses")
    assert "--described-only" not in covimap("export", tmp_path / "out", *where, "--no-images").stderr


def test_run_has_the_options_of_export(walk, video, tmp_path):
    run = "run", video.path, "--map", walk / "town.map", "--launch", lean_launch(tmp_path)
    flags = "--format", "colmap-text", "--no-images", "--described-only", "--align", "upright", "--model", 0
    covimap(*run, "--export", tmp_path / "ran", *flags)
    covimap("export", tmp_path / "exported", "--map", walk / "town.map", *flags)
    ran, exported = ((tmp_path / name / ".covimap-export").read_text() for name in ("ran", "exported"))
    assert json.loads(ran) == json.loads(exported) and "images.txt" in ran and "alignment.json" in ran

    (tmp_path / "cloud.ply").write_text("older")
    covimap(*run, "--export", tmp_path / "cloud.ply", "--format", "ply")
    assert (tmp_path / "cloud.ply").read_bytes().startswith(b"ply")
    assert "need --export" in covimap(*run, "--format", "ply", status=2).stderr
    covimap("run", video.path, "--map", tmp_path / "new.map", "--export", tmp_path / "cloud.ply", status=1)
    assert not (tmp_path / "new.map").exists()


@pytest.mark.parametrize("kind", [Format.TUM, Format.KITTI])
@pytest.mark.parametrize("source", ["video", "photos"])
def test_evo_finds_a_trajectory_sound_and_close_to_the_truth(request, tmp_path, source, kind):
    folder = request.getfixturevalue("walk") / "town.map" if source == "video" else request.getfixturevalue("mapped")
    poses = [np.linalg.inv(np.vstack([pose, [0, 0, 0, 1]])) for pose in request.getfixturevalue(source).truth.values()]
    truth = PoseTrajectory3D(poses_se3=poses, timestamps=np.arange(len(poses)) / (20 if source == "video" else 1))
    export(MapFolder.open(folder), tmp_path / "path.txt", ExportOptions(kind))
    if kind is Format.TUM:
        truth, path = sync.associate_trajectories(truth, file_interface.read_tum_trajectory_file(tmp_path / "path.txt"))
    else:
        path = file_interface.read_kitti_poses_file(tmp_path / "path.txt")
    assert path.check()[0] and path.num_poses == len(poses)
    for relation, limit in ((metrics.PoseRelation.translation_part, 0.1), (metrics.PoseRelation.rotation_angle_deg, 2)):
        assert ape(truth, path, relation, align=True, correct_scale=True).stats["rmse"] < limit
