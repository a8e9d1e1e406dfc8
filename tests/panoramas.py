"""Panoramas of the rendered town."""

import struct
from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.protocol.cameras import Camera
from covimap.tools.synthetic.rendered import Town

SIZE = 960, 480
_FACES = Rotation.from_euler("YX", [(0, 0), (90, 0), (180, 0), (270, 0), (0, 90), (0, -90)], degrees=True).as_matrix()
_ZOOM = 0.5  # a little over 90 degrees
_SPHERICAL = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")


@cache
def _town():
    return Town(width=340, height=340)


def walk(count, step):
    """Poses above the edge of the town, turning as they go."""
    turns = Rotation.from_rotvec(np.outer(np.arange(count) * step, (0.02, 0.3, 0.03))).as_matrix()
    centres = np.outer(np.arange(count) * step, (1, 0, 0.2)) + np.array([-2, -6, -7])
    return np.array([np.column_stack([turn, -turn @ centre]) for turn, centre in zip(turns, centres, strict=True)])


def panorama(pose):
    xy = np.dstack(np.meshgrid(*map(np.arange, SIZE))).reshape(-1, 2) + 0.5
    rays, town = optics.rays(Camera("EQUIRECTANGULAR", SIZE), xy), _town()
    face = (rays @ _FACES[:, :, 2].T).argmax(axis=1)
    local = np.einsum("ni,nij->nj", rays, _FACES[face])
    places = local[:, :2] / local[:, 2:] * town.camera.params[0] * _ZOOM + town.width / 2 - 0.5
    places[:, 1] += face * town.height
    faces = np.concatenate([town.render(turn.T @ pose, _ZOOM) for turn in _FACES])
    return cv2.remap(faces, places.reshape(*SIZE[::-1], 2).astype(np.float32), None, cv2.INTER_CUBIC)


def tag_as_sphere(path, more=""):
    """Add Google's spherical box to an MP4 file that has one track, and its index at the end."""
    facts = {"Spherical": "true", "Stitched": "true", "StitchingSoftware": "a", "ProjectionType": "equirectangular"}
    xml = "".join(f"<GSpherical:{name}>{value}</GSpherical:{name}>" for name, value in facts.items()) + more
    box, data = struct.pack(">I4s", 24 + len(xml), b"uuid") + _SPHERICAL + xml.encode(), bytearray(path.read_bytes())
    for name in (b"moov", b"trak"):
        start = data.rindex(name) - 4
        (size,) = struct.unpack_from(">I", data, start)
        struct.pack_into(">I", data, start, size + len(box))
    path.write_bytes(data[: start + size] + box + data[start + size :])
