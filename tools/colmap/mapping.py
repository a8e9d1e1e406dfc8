"""`mapper`, `global_mapper` and `point_triangulator`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pycolmap

from covimap.launch.schema import Launch
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.colmap_models import read_model
from covimap.protocol.formats.pose_files import colmap_poses
from covimap.protocol.plurals import count
from covimap.protocol.poses import GivenPose
from covimap.protocol.status import step_failures
from covimap.tools.colmap.converting import write_model
from covimap.tools.colmap.options import Options
from covimap.tools.database.colours import read_colours
from covimap.tools.database.mapping import map_database, triangulate_database
from covimap.tools.database.reading import Database, read_database
from covimap.tools.database.writing import models_of
from covimap.tools.terminal.reports import say

_MIN_MODEL_SIZE, _MAX_MODELS = 10, 50  # COLMAP's defaults


def map_images(options: Options) -> None:
    """--database_path, --image_path, --output_path, --input_path, image lists, and which intrinsics are refined."""
    path, images, out = options.path("database_path"), options.optional_path("image_path"), options.path("output_path")

    def spelled(name: str) -> list[str]:
        return [f"Mapper.{name}", f"GlobalMapper.{name}", name]

    names, start = options.image_list(*spelled("image_list_path")), options.optional_path("input_path")
    held = options.flag("Mapper.fix_existing_images", "Mapper.fix_existing_frames")
    fixed = not options.flag(*spelled("ba_refine_focal_length"), default=True)
    if fixed:  # then all intrinsics are held
        options.flag(*spelled("ba_refine_extra_params"))
    least = options.integer(*spelled("min_model_size"), default=_MIN_MODEL_SIZE)
    most = options.integer(*spelled("max_num_models"), default=_MAX_MODELS)
    most = most if options.flag(*spelled("multiple_models"), default=True) else 1
    options.pass_over_the_rest()
    database = read_database(path, names)
    if start is not None:
        database = _with_model(database, path, start, held=held)
    largest, *others = build_models(path, database, images, fixed_cameras=fixed)
    kept = [largest, *(model for model in others if model.num_reg_images() >= least)][: 1 if start else max(most, 1)]
    write_models(kept, [out] if start else [out / str(number) for number in range(len(kept))], len(database.images))


def build_models(
    path: Path, database: Database, images: Path | None, *, fixed_cameras: bool
) -> list[pycolmap.Reconstruction]:
    with read_colours(images, database) as colours:
        options = Launch().seeded(0, repeatable=True).mapping
        return _models(path, map_database(database, colours, options, fixed_cameras=fixed_cameras), database)


def _models(path: Path, mapper: Mapper, database: Database) -> list[pycolmap.Reconstruction]:
    for failure in step_failures(("mapping", failure) for failure in mapper.containment.failures.values()):
        say(f"the {failure.step} step failed: {failure.cause}")
    if not (models := models_of(mapper.scene, database)):
        raise CovimapError(f"{path}: no model could be made: no pair has enough matches with parallax")
    return models


def write_models(models: Sequence[pycolmap.Reconstruction], folders: Sequence[Path], images: int) -> None:
    for model, folder in zip(models, folders, strict=True):
        write_model(model, folder)
        say(f"{folder}: {model.num_reg_images()} of {count(images, 'image')}, {count(model.num_points3D(), 'point')}")


def _with_model(database: Database, path: Path, folder: Path, *, held: bool) -> Database:
    """Give the database's images the poses and cameras of the model's images of their names."""
    listed, known = {pose.name: pose for pose in colmap_poses(read_model(folder), folder)}, set[str]()
    images = []
    for image in database.images:
        if (pose := listed.get(image.name)) and pose.camera:
            camera = replace(image.camera, camera=pose.camera, focal_known=True, held=held)
            image = replace(image, camera=camera, pose=GivenPose.of(pose.cam_from_world, held=held, source=folder.name))
            known.add(image.name)
        images.append(image)
    if not known:
        raise CovimapError(f"{folder}: none of its images is in {path}")
    if lacking := sorted(listed.keys() - known):
        say(f"{folder}: {count(len(lacking), 'image')} of it, such as {lacking[0]}, left out: not among the database's")
    cameras = {image.camera.id: image.camera for image in images if image.pose}
    return replace(
        database, images=[replace(i, camera=i.camera if i.pose else cameras.get(i.camera.id, i.camera)) for i in images]
    )


def triangulate_points(options: Options) -> None:
    """--database_path, --image_path, --input_path, --output_path and --refine_intrinsics. Points are made anew."""
    path, images, start = options.path("database_path"), options.optional_path("image_path"), options.path("input_path")
    out, refine = options.path("output_path"), options.flag("refine_intrinsics")
    options.flag("clear_points")
    options.pass_over_the_rest()
    names = {image.name for image in read_model(start).images.values()}
    database = _with_model(read_database(path, names, all_listed=False), path, start, held=True)
    if refine:
        database = replace(database, images=[replace(i, camera=replace(i.camera, held=False)) for i in database.images])
    with read_colours(images, database) as colours:
        mapper = triangulate_database(database, colours, Launch().mapping)
    write_models(_models(path, mapper, database), [out], len(database.images))
