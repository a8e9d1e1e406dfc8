"""Write a model in COLMAP's formats."""

import re
from pathlib import Path

import numpy as np
import pycolmap

from covimap.protocol.snapshot import Reconstruction


def text_name(name: str) -> str:
    """COLMAP's text format ends a name at white space, so that is written as in a URL."""
    return re.sub(r"[\s%]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)


def write_colmap(model: Reconstruction, folder: Path, *, text: bool) -> None:
    result = pycolmap.Reconstruction()
    cameras: dict[object, int] = {}
    for number, image in enumerate(model.images, 1):
        key = (image.camera, image.width, image.height)
        if key not in cameras:
            cameras[key] = len(cameras) + 1
            size = {"width": image.width, "height": image.height}
            camera = pycolmap.Camera(
                model=image.camera.model, params=image.camera.params, camera_id=cameras[key], **size
            )
            result.add_camera_with_trivial_rig(camera)
        name = text_name(image.name) if text else image.name
        entry = pycolmap.Image(name=name, keypoints=image.xy, camera_id=cameras[key], image_id=number)
        result.add_image_with_trivial_frame(entry, pycolmap.Rigid3d(image.cam_from_world))

    points = np.concatenate([image.points for image in model.images])
    order = np.argsort(points, kind="stable")
    owners = np.concatenate([np.full(len(image.points), n) for n, image in enumerate(model.images, 1)])[order]
    rows = np.concatenate([np.arange(len(image.points)) for image in model.images])[order]
    ends = np.cumsum(np.bincount(points, minlength=len(model.xyz))).tolist()
    observations = list(zip(owners.tolist(), rows.tolist(), strict=True))
    for xyz, colour, start, end in zip(model.xyz, model.colours, [0, *ends], ends, strict=False):
        track = pycolmap.Track()
        for owner, row in observations[start:end]:
            track.add_element(owner, row)
        result.add_point3D(xyz, track, colour)
    result.update_point_3d_errors()

    folder.mkdir(parents=True)
    (result.write_text if text else result.write_binary)(folder)
