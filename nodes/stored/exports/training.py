"""Write a model as the trainers of Gaussian splats and radiance fields, and multi-view stereo, read it."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePosixPath

import cv2
import numpy as np

from covimap.nodes.sfm.decoding.pictures import Picture, save_pixels
from covimap.nodes.stored.exports.colmap import write_colmap
from covimap.nodes.stored.exports.mask_files import FOLDER, Masks, stem_path
from covimap.nodes.stored.exports.namespace import Namespace
from covimap.nodes.stored.exports.pinhole_views import PinholeView, pinhole_views
from covimap.nodes.stored.exports.ply import write_ply
from covimap.nodes.stored.exports.rolling_shutter import ShutterWarp
from covimap.nodes.stored.exports.undistortion import Undistortion
from covimap.protocol.cameras import Camera
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

_OPENCV_FROM_OPENGL = np.diag([1.0, -1.0, -1.0])


def write_undistorted(
    model: ModelSnapshot,
    read: Callable[[PosedImage], bytes | None],
    masks: Masks,
    out: Path,
    warps: Mapping[int | None, ShutterWarp] | None = None,
    downscale: Sequence[int] = (),
) -> list[PosedImage]:
    """Write the pinhole views of the images whose files `read` can give, with their masks, and return those views.

    One of which its mask leaves nothing is left out: a trainer could draw no ray from it.
    """
    (out / "images").mkdir()
    if masks:
        (out / FOLDER).mkdir()
    seen = defaultdict(list)
    for image in model.images:
        seen[image.camera, image.width, image.height].append(image.xy)

    @cache
    def views_of(camera: Camera, width: int, height: int) -> Sequence[PinholeView | Undistortion]:
        several = pinhole_views(camera, width, height, np.concatenate(seen[camera, width, height]))
        return several or [Undistortion(camera, width, height)]

    images, stems = [], Namespace()
    for image in model.images:
        if (data := read(image)) is None:
            continue
        layers = Picture(data).pixels()
        if masks:
            layers = np.dstack([layers, masks.pixels(image)])  # so that both are resampled in one pass
        for new in views_of(image.camera, image.width, image.height):
            resampled = new.pixels(layers, (warps or {}).get(image.id))
            if masks and not (kept := resampled[..., 3] > 127).any():
                continue
            name, xy = _flat_name(image.name, new.name, stems), new.positions(image.xy)
            _save(resampled[..., :3], out, f"images/{name}", downscale, cv2.INTER_AREA)
            if masks:
                _save(kept * np.uint8(255), out, stem_path(name), downscale, cv2.INTER_NEAREST_EXACT)
            inside = ((xy >= 0) & (xy <= (new.width, new.height))).all(axis=1)
            resized = replace(image, name=name, camera=new.camera, width=new.width, height=new.height, slot=None)
            pose = new.view_from_cam @ image.cam_from_world
            images.append(replace(resized, cam_from_world=pose, xy=xy[inside], points=image.points[inside]))
    return images


def _save(pixels: np.ndarray, out: Path, path: str, downscale: Sequence[int], interpolation: int) -> None:
    """Write a file, and its reduced copies in folders such as `images_2`. Their sizes are rounded down."""
    save_pixels(pixels, out / path)
    folder, name = path.split("/", 1)
    for factor in downscale:
        size = [max(side // factor, 1) for side in pixels.shape[1::-1]]
        (out / f"{folder}_{factor}").mkdir(exist_ok=True)
        save_pixels(cv2.resize(pixels, size, interpolation=interpolation), out / f"{folder}_{factor}" / name)


def _flat_name(name: str, view: str, stems: Namespace) -> str:
    """Return a name without folders or inner dots, since versions of 3DGS drop the first and stop at the second."""
    path = PurePosixPath(name)
    base = re.sub(r"[^A-Za-z0-9~-]", "_", str(path.parent / path.stem))[-200:] + (view and f"_{view}")
    return stems.choose(base) + (path.suffix if path.suffix.lower() in (".png", ".jpg", ".jpeg") else ".jpg")


def write_splat(model: ModelSnapshot, out: Path) -> None:
    write_colmap(model, out / "sparse" / "0", text=False)
    # 3DGS would make this file itself, and go on reading it after a newer export.
    write_ply(model, out / "sparse" / "0" / "points3D.ply", normals=True)


def write_dense_workspace(model: ModelSnapshot, out: Path) -> None:
    """Write what COLMAP's `image_undistorter` puts beside the images. Call it after `write_undistorted`."""
    write_colmap(model, out / "sparse", text=False)
    (out / "stereo").mkdir()
    (out / "stereo/patch-match.cfg").write_text("".join(f"{image.name}\n__auto__, 20\n" for image in model.images))
    (out / "stereo/fusion.cfg").write_text("".join(f"{image.name}\n" for image in model.images))


def write_nerfstudio(model: ModelSnapshot, out: Path) -> None:
    """Write `transforms.json` and the points. Call it after `write_undistorted`."""
    write_ply(model, out / "sparse_pc.ply")
    frames, masked = [], (out / FOLDER).exists()
    for image in model.images:
        world_from_cam = np.eye(4)
        world_from_cam[:3, :3] = image.cam_from_world[:, :3].T @ _OPENCV_FROM_OPENGL
        world_from_cam[:3, 3] = image.centre
        frames.append(
            {"file_path": f"images/{image.name}", "w": image.width, "h": image.height}
            | ({"mask_path": stem_path(image.name)} if masked else {})
            | dict(zip(("fl_x", "fl_y", "cx", "cy"), image.camera.params, strict=True))
            | {"transform_matrix": world_from_cam.tolist()}
        )
    lens = {"camera_model": "OPENCV"} | dict.fromkeys(("k1", "k2", "p1", "p2"), 0.0)
    scene = lens | {"ply_file_path": "sparse_pc.ply", "frames": frames}
    (out / "transforms.json").write_text(json.dumps(scene, indent=1))
