"""Each guide's commands, on rendered input under the guide's file names, give what the guide promises."""

import json
import shutil
import socket
import zipfile

import httpx
import laspy
import numpy as np
import pycolmap
import pytest
from PIL import ExifTags, Image
from pyproj import Transformer

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.folder import MapFolder
from tests.cameras.rtsp import Rtsp
from tests.docs.reader import GUIDES, Reader
from tests.support import covimap_json, read_frames, until

METRES_PER_UNIT = 5
CORNER = np.array([500_100.0, 5_100_200.0, 300.0])  # on the meridian of UTM zone 32
GRID = METRES_PER_UNIT * np.array([[0.9996, 0, 0], [0, 0, 0.9996], [0, -1, 0]])  # the town's y axis points down
TARGETS = {
    "gate": (-2, 0, -2),
    "kerb": (2, 0, -2),
    "roof": (2, -2, 2),
    "wall": (-2, -1, 2),
    "mast": (0, -3, 0),
    "CHK-well": (1, -1, 0),
}


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def copy_photos(photos, rows, folder):
    folder.mkdir()
    for name in list(photos.truth)[rows]:
        shutil.copy(photos.path / name, folder)


def test_every_guide_has_a_test():
    for guide in GUIDES.glob("*.md"):
        assert f"test_{guide.stem.replace('-', '_')}" in globals()


def test_photos_to_splats(photos, tmp_path):
    copy_photos(photos, slice(9), tmp_path / "photos")
    copy_photos(photos, slice(9, None), tmp_path / "more-photos")
    Image.new("RGB", (480, 360), "grey").save(tmp_path / "photos" / "blurred.jpg")

    with Reader("photos-to-splats.md", tmp_path) as reader:
        assert "9 of 10 images registered in 1 model" in reader.run("covimap run photos/").stderr
        assert reader.run("covimap status").stdout.count(": registered in model 0") == 9
        reader.run("covimap report")
        reader.run("covimap run more-photos/")
        assert "12 of 12 images registered in 1 model" in reader.run("covimap remove").stderr
        reader.run("covimap export splat")
        reader.run("covimap export nerf")

    assert "blurred.jpg" in (tmp_path / "scene.html").read_text()
    model = pycolmap.Reconstruction(tmp_path / "splat" / "sparse" / "0")
    assert {camera.model.name for camera in model.cameras.values()} == {"PINHOLE"}
    assert {image.name for image in model.images.values()} == set(photos.truth)
    assert {path.name for path in (tmp_path / "splat" / "images").iterdir()} == set(photos.truth)
    assert all(image.cam_from_world().matrix()[1, 2] < -0.7 for image in model.images.values()), "z is up"
    frames = json.loads((tmp_path / "nerf" / "transforms.json").read_text())["frames"]
    assert len(frames) == 12 and all((tmp_path / "nerf" / frame["file_path"]).is_file() for frame in frames)
    assert (tmp_path / "nerf" / "sparse_pc.ply").is_file()


def test_live_camera(video, port, tmp_path):
    frames = read_frames(video.path)
    with Rtsp(frames + frames[-2:0:-1], rate=10) as camera:
        stand_ins = {
            "rtsp://user:password@camera.local/live": camera.url,
            "camera.local": camera.root.partition("@")[2].replace(":", "_"),
            "8080": port,
        }
        with Reader("live-camera.md", tmp_path, stand_ins) as reader:
            reader.start_service()
            reader.run("covimap feed")
            assert len(reader.run("python").stdout.splitlines()) == 40
            assert httpx.get(f"http://127.0.0.1:{port}/viewer/", trust_env=False).status_code == 200
            until(lambda: read_status(MapFolder(tmp_path / "room.map")).streams[0].rate)  # it may have been compiling
            reader.run("covimap status")
            reader.run("covimap export")

    path = np.loadtxt(tmp_path / "path.txt")
    assert path.shape[1] == 8 and len(path) >= 40 and (np.diff(path[:, 0]) > 0).all()
    quality = covimap_json("status", "--map", tmp_path / "room.map")["quality"][0]
    assert not quality["stale"] and "not_judged" not in [finding["code"] for finding in quality["findings"]]


@pytest.mark.skipif(not (shutil.which("curl") and shutil.which("openssl")), reason="the guide uses curl and openssl")
def test_crowd_service(photos, port, tmp_path):
    copy_photos(photos, slice(11), tmp_path / "photos")
    shutil.copy(photos.path / list(photos.truth)[11], tmp_path / "visitor.jpg")

    stand_ins = {"0.0.0.0": "127.0.0.1", "maps.example": "127.0.0.1", "8080": port}
    with Reader("crowd-service.md", tmp_path, stand_ins) as reader:
        for start in ("echo", "echo", "chmod", "source"):
            reader.run(start)
        reader.start_service()
        reader.run("curl --fail --retry")
        assert "11 of 11 images registered in 1 model" in reader.run("COVIMAP_TOKEN=").stderr
        assert json.loads(reader.run("curl").stdout)["files"][0]["id"] == 11
        assert json.loads(reader.run("curl").stdout)["registered"] == 12
        visitor = json.loads(reader.run("curl").stdout)
        assert (visitor["name"], visitor["state"], len(visitor["centre"])) == ("visitor.jpg", "registered", 3)
        assert "model 0: good" in reader.run("covimap status").stdout
        assert "11 of 11 images" in reader.run("covimap remove").stderr
        reader.run("covimap backup")
        assert "sound" in reader.run("covimap check").stdout
        reader.run("curl --fail")

        with httpx.Client(base_url=f"http://127.0.0.1:{port}/v1", trust_env=False) as stranger:
            contributor = {"Authorization": f"Bearer {reader.environment['COVIMAP_CONTRIBUTOR_TOKEN']}"}
            assert stranger.get("/status").status_code == 401
            assert stranger.get("/export", headers=contributor).status_code == 403

    with zipfile.ZipFile(tmp_path / "site.zip") as archive:
        names = archive.namelist()
    assert "sparse/0/points3D.bin" in names and "images/view-000.jpg" in names and "images/visitor.jpg" not in names


def geotag(source, target, utm):
    def sexagesimal(degrees):
        return degrees // 1, degrees * 60 % 60 // 1, degrees * 3600 % 60

    latitude, longitude = Transformer.from_crs(32632, 4326).transform(*utm[:2])
    gps, exif = ExifTags.GPS, Image.Exif()
    exif[ExifTags.IFD.GPSInfo] = {
        gps.GPSLatitudeRef: "N",
        gps.GPSLatitude: sexagesimal(latitude),
        gps.GPSLongitudeRef: "E",
        gps.GPSLongitude: sexagesimal(longitude),
        gps.GPSAltitude: float(utm[2]),
    }
    with Image.open(source) as image:
        image.save(target, "JPEG", quality="keep", exif=exif)


def write_survey(town, photos, folder):
    """Write photos with a coarse GPS, their exact positions, and ground control. Return the true centres by name."""
    poses = {f"DJI_{number:04d}.JPG": pose for number, pose in enumerate(photos.truth.values(), 1)}
    truth, random = {name: CORNER + GRID @ centres(pose) for name, pose in poses.items()}, np.random.default_rng(0)
    (folder / "flight").mkdir()
    for source, name in zip(photos.truth, poses, strict=True):
        geotag(photos.path / source, folder / "flight" / name, truth[name] + random.normal(1.5, 0.5, 3))

    positions = [f"{name} {x:.3f} {y:.3f} {z:.3f} 0 0 0 0.05 0.05" for name, (x, y, z) in truth.items()]
    (folder / "geo.txt").write_text("\n".join(["WGS84 UTM 32N", *positions]))

    marks, (focal, cx, cy) = [], town.camera.params
    for label, xyz in TARGETS.items():
        for name in list(poses)[1::4]:
            (x, y, z), (u, v, w) = CORNER + GRID @ xyz, poses[name] @ np.append(xyz, 1)
            marks.append(f"{x:.3f} {y:.3f} {z:.3f} {focal * u / w + cx:.2f} {focal * v / w + cy:.2f} {name} {label}")
    (folder / "gcp_list.txt").write_text("\n".join(["WGS84 UTM 32N", *marks]))
    return truth


def test_drone_survey(town, photos, tmp_path):
    truth = write_survey(town, photos, tmp_path)

    with Reader("drone-survey.md", tmp_path) as reader:
        assert "placed by 12 positions" in reader.run("covimap run").stderr
        before = covimap_json("status", "--map", tmp_path / "site.map")
        reader.run("covimap run")
        assert reader.run("covimap control").stdout.count(" used ") == 5
        for start in ("covimap export site.laz", "covimap export cameras", "covimap export colmap", "covimap report"):
            reader.run(start)

    after = covimap_json("status", "--map", tmp_path / "site.map")
    assert after["pairs_tried"] == before["pairs_tried"]
    coarse, exact = (status["model_sizes"][0]["place"]["median_residual_m"] for status in (before, after))
    assert exact < 0.1 < coarse
    (check,) = [point for point in after["control"]["points"] if point["role"] == "check"]
    assert np.linalg.norm([check["east_m"], check["north_m"], check["up_m"]]) < 0.15

    cloud = laspy.read(tmp_path / "site.laz")
    assert cloud.header.parse_crs().to_epsg() == 32632
    assert np.abs(np.median(cloud.xyz, axis=0) - CORNER).max() < 5 * METRES_PER_UNIT

    to_utm, cameras = Transformer.from_crs(4326, 32632, always_xy=True), (tmp_path / "cameras.geojson").read_text()
    for feature in json.loads(cameras)["features"]:
        found = *to_utm.transform(*feature["geometry"]["coordinates"][:2]), feature["properties"]["height_m"]
        assert found == pytest.approx(truth[feature["properties"]["name"]], abs=0.3)

    images = list(pycolmap.Reconstruction(tmp_path / "colmap" / "sparse" / "0").images.values())
    exported = np.array([image.projection_center() for image in images])
    assert align_points(exported, np.array([truth[image.name] for image in images])).scale == pytest.approx(1, abs=0.01)
    assert (tmp_path / "colmap" / "alignment.json").is_file() and "CHK-well" in (tmp_path / "site.html").read_text()
