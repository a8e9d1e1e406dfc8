import json
import subprocess
import sys

from covimap.nodes.stored.status.cameras import camera_statuses
from covimap.protocol.cameras import Camera
from covimap.protocol.status import CameraStatus
from covimap.protocol.tables import Calibration
from covimap.tools.terminal.reports import camera_lines
from tests.support import covimap


def row(focal, group="phone 1000x500", source="exif", **rest):
    return Calibration(Camera("SIMPLE_PINHOLE", (focal, 500, 250)), 1000, 500, group, source, focal, **rest)


def test_a_group_is_one_camera_with_the_range_of_its_posed_images():
    zoom = [row(90, images=0, reason="it zooms"), row(866, alone=True, images=1), row(500, alone=True, images=2)]
    cameras = camera_statuses([row(500, "Camera(...)", "given", images=1), *zoom, row(700, "unused", images=0)])
    assert cameras[0] == CameraStatus(
        "phone 1000x500", "SIMPLE_PINHOLE", 1000, 500, 3, (500, 866), (60, 90), "it zooms"
    )
    assert camera_lines(cameras) == [
        "camera phone 1000x500: SIMPLE_PINHOLE, focal length 500 to 866 px, 60 to 90 degrees wide, 3 images",
        "  it zooms",
        "camera given 1000x500: SIMPLE_PINHOLE, focal length 500 px, 90 degrees wide, 1 image",
        "  given, and held fixed",
    ]


def test_an_old_map_names_its_cameras_without_loading_the_compiler(stored):
    path = str(stored.path)
    cameras = json.loads(covimap("status", "--map", path, "--json").stdout)["cameras"]
    assert cameras and all(camera["reason"] and 30 < camera["field_of_view_deg"][0] < 90 for camera in cameras)
    code = "import sys, atexit; atexit.register(lambda: print('numba' in sys.modules))"
    code += "; import covimap.tools.cli as c; c.main()"
    shown = subprocess.check_output([sys.executable, "-c", code, "status", "--map", path], text=True)
    assert f"camera {cameras[0]['name']}: {cameras[0]['model']}" in shown and shown.endswith("False\n")
