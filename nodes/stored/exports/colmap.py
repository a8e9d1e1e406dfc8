"""Write a model in COLMAP's formats."""

import errno
import hashlib
import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap

from covimap.nodes.sfm.geometry.rigs import RigFit
from covimap.nodes.stored.exports.rigs import rig_poses, rigs_of
from covimap.nodes.stored.snapshots import seen_by
from covimap.protocol.cameras import FISHEYE
from covimap.protocol.names import safe_name, shortened
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

_MIN_DEPTH = 1e-9


def text_name(name: str) -> str:
    """Percent-encode a name's white space, at which COLMAP's text format would end it."""
    escaped = re.sub(r"[\s%]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)
    if safe_name(escaped) == escaped:
        return escaped
    return f"{hashlib.sha256(name.encode()).hexdigest()[:16]}-{shortened(escaped.rpartition('/')[2], 200)}"  # too long


def _in_front(image: PosedImage, xyz: np.ndarray) -> PosedImage:
    """Drop a fisheye's observations beyond 90 degrees off the axis, to which COLMAP gives an infinite error."""
    if image.camera.model != FISHEYE:
        return image
    kept = xyz[image.points] @ image.cam_from_world[2, :3] + image.cam_from_world[2, 3] > _MIN_DEPTH
    return replace(image, points=image.points[kept], xy=image.xy[kept])


class Numbered(NamedTuple):
    """An image as a database has it: its ids, all its `keypoints` (n, 2), and the `rows` of those that it observes."""

    image_id: int
    camera_id: int
    keypoints: np.ndarray
    rows: np.ndarray
    rig_id: int | None = None
    frame_id: int | None = None


def _numbered(images: list[PosedImage]) -> list[Numbered]:
    cameras: dict[object, int] = {}
    keys = ((image.camera, image.width, image.height, image.slot and image.slot.sensor) for image in images)
    return [
        Numbered(number, cameras.setdefault(key, len(cameras) + 1), image.xy, np.arange(len(image.xy)))
        for number, (image, key) in enumerate(zip(images, keys, strict=True), 1)
    ]


def _add_frames(result: pycolmap.Reconstruction, model: ModelSnapshot, numbering: list[Numbered]) -> list[int]:
    """Add the rigs and their posed frames, and return each image's frame. Any other camera is a rig by itself."""
    fit = rigs_of(model)
    rig_ids, poses = (_add_rigs(result, fit, numbering), rig_poses(model, fit)) if fit else ({}, {})
    frames, taken = dict[int, pycolmap.Frame](), set[int]()
    numbers, spare = [], itertools.count(max(max(entry.frame_id or 0, entry.image_id) for entry in numbering) + 1)
    for row, (image, entry) in enumerate(zip(model.images, numbering, strict=True)):
        sensor, leader = result.camera(entry.camera_id).sensor_id, int(fit.frame[row]) if fit else row
        if entry.camera_id not in rig_ids:
            rig_ids[entry.camera_id] = number = _unused_rig(result, entry.rig_id or entry.camera_id)
            (rig := pycolmap.Rig(rig_id=number)).add_ref_sensor(sensor)
            result.add_rig(rig)
        if leader not in frames:
            number = entry.frame_id or entry.image_id
            frames[leader] = frame = pycolmap.Frame()
            frame.frame_id = next(spare) if number in taken else number
            taken.add(frame.frame_id)
            frame.rig_id = rig_ids[entry.camera_id]
            frame.rig_from_world = pycolmap.Rigid3d(poses.get(leader, image.cam_from_world))
        frames[leader].add_data_id(pycolmap.data_t(sensor, entry.image_id))
        numbers.append(frames[leader].frame_id)
    for frame in frames.values():
        result.add_frame(frame)
    return numbers


def _unused_rig(result: pycolmap.Reconstruction, wanted: int) -> int:
    return max(result.rigs) + 1 if result.exists_rig(wanted) else wanted


def _add_rigs(result: pycolmap.Reconstruction, fit: RigFit, numbering: list[Numbered]) -> dict[int, int]:
    """Add the calibrated rigs, and return their ids by camera."""
    rigs: dict[str, pycolmap.Rig] = {}
    cameras: dict[int, str] = {}
    for row in sorted(np.flatnonzero(fit.sensor >= 0).tolist(), key=fit.sensor.__getitem__):
        entry, name = numbering[row], fit.sensors[fit.sensor[row]].rig
        if name not in rigs:
            rigs[name] = pycolmap.Rig(rig_id=entry.rig_id or entry.camera_id)
            rigs[name].add_ref_sensor(result.camera(entry.camera_id).sensor_id)
        elif entry.camera_id not in cameras:
            pose = pycolmap.Rigid3d(fit.cam_from_rig[fit.sensor[row]])
            rigs[name].add_sensor(result.camera(entry.camera_id).sensor_id, pose)
        cameras[entry.camera_id] = name
    for rig in rigs.values():
        result.add_rig(rig)
    return {camera: rigs[name].rig_id for camera, name in cameras.items()}


def to_pycolmap(
    model: ModelSnapshot, numbering: list[Numbered] | None = None, *, text: bool = False
) -> pycolmap.Reconstruction:
    """Convert a model. Without a `numbering` for its images, they count from 1, and keep only their observations."""
    if numbering is None and any(image.camera.model == FISHEYE for image in model.images):
        model = seen_by(model, [_in_front(image, model.xyz) for image in model.images])
    result, numbering = pycolmap.Reconstruction(), numbering or _numbered(model.images)
    for image, entry in zip(model.images, numbering, strict=True):
        if not result.exists_camera(entry.camera_id):
            lens = {"model": image.camera.model, "params": image.camera.params}
            result.add_camera(
                pycolmap.Camera(camera_id=entry.camera_id, width=image.width, height=image.height, **lens)
            )
    for image, entry, frame in zip(model.images, numbering, _add_frames(result, model, numbering), strict=True):
        name = text_name(image.name) if text else image.name
        added = pycolmap.Image(name=name, keypoints=entry.keypoints, camera_id=entry.camera_id, image_id=entry.image_id)
        added.frame_id = frame
        result.add_image(added)

    points = np.concatenate([image.points for image in model.images])
    order = np.argsort(points, kind="stable")
    owners = np.concatenate([np.full(len(entry.rows), entry.image_id) for entry in numbering])[order]
    rows = np.concatenate([entry.rows for entry in numbering])[order]
    ends = np.cumsum(np.bincount(points, minlength=len(model.xyz))).tolist()
    observations = list(zip(owners.tolist(), rows.tolist(), strict=True))
    for xyz, colour, start, end in zip(model.xyz, model.colours, [0, *ends], ends, strict=False):
        track = pycolmap.Track()
        for owner, row in observations[start:end]:
            track.add_element(owner, row)
        result.add_point3D(xyz, track, colour)
    result.update_point_3d_errors()
    return result


def write_colmap(model: ModelSnapshot, folder: Path, *, text: bool) -> None:
    write_reconstruction(to_pycolmap(model, text=text), folder, text=text)


def write_reconstruction(result: pycolmap.Reconstruction, folder: Path, *, text: bool) -> None:
    """Write a model's files, and raise OSError unless they are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        (result.write_text if text else result.write_binary)(folder)
    except (ValueError, RuntimeError):  # what pycolmap makes of a file that cannot be opened
        whole = False
    else:
        whole = (_has_all_lines if text else _has_all_bytes)(result, folder)
    if not whole:
        raise OSError(errno.ENOSPC, "the model's files were cut short; is the disk full?")


# COLMAP does not check its writes. After one has failed it writes no more, so a file's length tells.


def _has_all_lines(model: pycolmap.Reconstruction, folder: Path) -> bool:
    rows = {"cameras": model.num_cameras(), "rigs": model.num_rigs(), "frames": model.num_reg_frames()}
    rows["images"] = 2 * model.num_reg_images()
    for name, count in (rows | {"points3D": model.num_points3D()}).items():
        with (folder / f"{name}.txt").open("rb") as file:
            if sum(line.endswith(b"\n") and not line.startswith(b"#") for line in file) < count:
                return False
    return True


def _has_all_bytes(model: pycolmap.Reconstruction, folder: Path) -> bool:
    sizes = {
        "cameras": sum(24 + 8 * len(camera.params) for camera in model.cameras.values()),
        "rigs": 16 * model.num_rigs(),
        "frames": 68 * model.num_reg_frames() + 16 * model.num_reg_images(),
        "images": sum(73 + len(image.name.encode()) + 24 * image.num_points2D() for image in model.images.values()),
        "points3D": 51 * model.num_points3D() + 8 * model.compute_num_observations(),
    }
    return all((folder / f"{name}.bin").stat().st_size >= 8 + size for name, size in sizes.items())
