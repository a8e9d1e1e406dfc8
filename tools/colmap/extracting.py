"""`feature_extractor`."""

from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

import cv2
import numpy as np
import pycolmap

from covimap.launch.system import usable_cores
from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.nodes.sfm.decoding.masks import photo_mask
from covimap.nodes.sfm.decoding.pictures import Picture, as_stored, stored_size
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics, to_camera
from covimap.protocol.cameras import Camera, parse_camera
from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.feeding.masks import load_masks
from covimap.protocol.feeding.sources import files_below
from covimap.protocol.plurals import count
from covimap.protocol.tables import Photo
from covimap.tools.colmap.databases import writing
from covimap.tools.colmap.options import Options
from covimap.tools.database.reading import keypoint_rows
from covimap.tools.terminal.reports import say

_MODES = "auto", "single_camera", "single_camera_per_folder", "single_camera_per_image"  # by COLMAP's number
_USUAL_FOCAL = 1.2  # of the longer side: COLMAP's placeholder, which the mapper does not rely on


@dataclass(frozen=True)
class Reader:
    """How images get their cameras and masks. `mode` is one of `_MODES`."""

    images: Path
    names: list[str] | None
    camera: Camera
    mode: str
    masks: Path | None = None
    camera_mask: Path | None = None
    existing_camera: int = -1


@dataclass(frozen=True)
class _Described:
    photo: Photo
    size: tuple[int, int]
    keypoints: np.ndarray
    descriptors: np.ndarray


def read_camera(options: Options, prefix: str) -> Camera:
    model, params = (
        options.text(f"{prefix}camera_model", default="SIMPLE_RADIAL"),
        options.text(f"{prefix}camera_params"),
    )
    camera = parse_camera(",".join([model, *params.replace(",", " ").replace(";", " ").split()]))
    assert camera is not None
    return camera


def extract_features(options: Options) -> None:
    """--database_path, --image_path, --image_list_path, --camera_mode, and the cameras and masks of --ImageReader."""
    database, images = options.path("database_path"), options.path("image_path")
    modes = [mode for mode in _MODES[1:] if options.flag(f"ImageReader.{mode}")]
    if (number := options.integer("camera_mode", default=-1)) >= len(_MODES):
        raise UsageError(f"--camera_mode goes up to {len(_MODES) - 1}")
    reader = Reader(
        images,
        options.image_list("image_list_path", "ImageReader.image_list_path"),
        read_camera(options, "ImageReader."),
        _MODES[number] if number >= 0 else next(iter(modes), "auto"),
        options.optional_path("ImageReader.mask_path"),
        options.optional_path("ImageReader.camera_mask_path"),
        options.integer("ImageReader.existing_camera_id", default=-1),
    )
    options.pass_over_the_rest()
    extract_into(database, reader)


def extract_into(path: Path, reader: Reader) -> None:
    """Add the images that the database lacks. One that cannot be used is named, and does not stop the rest."""
    for folder in filter(None, (reader.images, reader.masks)):
        if not folder.is_dir():
            raise CovimapError(f"{folder}: no such folder")
    names = sorted(files_below(reader.images)) if reader.names is None else reader.names
    if missing := [name for name in names if not (reader.images / name).is_file()]:
        raise CovimapError(f"{reader.images / missing[0]}: the list names this image, and it does not exist")
    load_masks([str(reader.camera_mask)] if reader.camera_mask else [])
    cv2.setNumThreads(1)
    threads, added = ThreadPoolExecutor(usable_cores()), 0
    try:
        with writing(path, create=True) as database:
            known = {image.name: image for image in database.read_all_images()}
            names = [name for name in names if name not in known or not database.exists_keypoints(known[name].image_id)]
            cameras: dict[Hashable, int] = {}
            for name, found in zip(names, threads.map(partial(_describe, reader), names), strict=True):
                try:
                    if isinstance(found, CovimapError):
                        raise found
                    with pycolmap.DatabaseTransaction(database):
                        _write(database, known.get(name) or _add_image(database, reader, cameras, name, found), found)
                    added += 1
                except CovimapError as error:
                    say(f"{reader.images / name}: skipped: {error}")
            if not database.num_images():
                raise CovimapError(f"{reader.images}: holds no usable image")
    finally:
        threads.shutdown(cancel_futures=True)
    say(f"extracted the features of {count(added, 'image')}")


def _describe(reader: Reader, name: str) -> _Described | CovimapError:
    """Return features in the pixels as they are stored, since COLMAP ignores EXIF's orientation."""
    own = [reader.masks / f"{stem}.png" for stem in (name, PurePosixPath(name).with_suffix(""))] if reader.masks else []
    masks = filter(None, (next(filter(Path.is_file, own), None), reader.camera_mask))
    try:
        with explaining("cannot be read"):
            data = (reader.images / name).read_bytes()
        photo = inspect(data, name, "", None)
        features = extract(data, ExtractionOptions(), photo_mask(load_masks(map(str, masks)), name, data))
    except CovimapError as error:
        return error
    xy = as_stored(features.keypoints.xy, (photo.width, photo.height), Picture(data).orientation)
    return _Described(photo, stored_size(data), keypoint_rows(xy, features.keypoints.noise), features.descriptors)


def _add_image(
    database: pycolmap.Database, reader: Reader, cameras: dict[Hashable, int], name: str, found: _Described
) -> pycolmap.Image:
    photo, (width, height) = found.photo, found.size
    sharing = {
        "auto": (photo.device, found.size) if photo.device else name,
        "single_camera": "",
        "single_camera_per_folder": PurePosixPath(name).parent,
        "single_camera_per_image": name,
    }[reader.mode]
    if reader.existing_camera >= 0:
        if not database.exists_camera(number := reader.existing_camera):
            raise CovimapError(f"the database has no camera {number}")
    elif (number := cameras.get(sharing, -1)) < 0:
        nominal = plain_intrinsics(reader.camera.model, photo.focal_px or _USUAL_FOCAL * max(found.size), width, height)
        params = reader.camera.params or to_camera(nominal, reader.camera.model).params
        camera = pycolmap.Camera(model=reader.camera.model, params=params, width=width, height=height)
        camera.has_prior_focal_length = bool(reader.camera.params or photo.focal_px)
        number = cameras[sharing] = database.write_camera(camera)
    if ((camera := database.read_camera(number)).width, camera.height) != found.size:
        raise CovimapError(f"it has {width} x {height} pixels, and its shared camera {camera.width} x {camera.height}")
    if (rig := database.read_rig_with_sensor(camera.sensor_id)) is None:
        (rig := pycolmap.Rig()).add_ref_sensor(camera.sensor_id)
        rig.rig_id = database.write_rig(rig)
    image, frame = pycolmap.Image(name=name, camera_id=number), pycolmap.Frame()
    image.image_id, frame.rig_id = database.write_image(image), rig.rig_id
    frame.add_data_id(image.data_id)
    database.write_frame(frame)
    if photo.gps is not None:
        prior = pycolmap.PosePrior(position=np.array([value or 0.0 for value in photo.gps]))
        prior.coordinate_system, prior.corr_data_id = pycolmap.PosePriorCoordinateSystem.WGS84, image.data_id
        database.write_pose_prior(prior)
    return image


def _write(database: pycolmap.Database, image: pycolmap.Image, found: _Described) -> None:
    database.write_keypoints(image.image_id, found.keypoints)
    descriptors = pycolmap.FeatureDescriptors(pycolmap.FeatureExtractorType.SIFT, found.descriptors)
    database.write_descriptors(image.image_id, descriptors)
