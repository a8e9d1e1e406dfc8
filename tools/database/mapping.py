"""The mapper alone, in this process, on a database's matches."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.mapping.calibration.groups import Group, add_camera
from covimap.nodes.sfm.mapping.given_frame import hold, place_at_given_poses
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import PANORAMA
from covimap.protocol.messages import Keypoints
from covimap.protocol.tables import Photo
from covimap.tools.database.reading import Database, DatabaseCamera


def map_database(
    database: Database,
    colours: Iterable[np.ndarray],
    options: MappingOptions,
    *,
    fixed_cameras: bool,
    on_image: Callable[[Mapper], None] = lambda mapper: None,
) -> Mapper:
    """`colours` holds RGB (n, 3) for each image's keypoints."""
    pipeline = Pipeline(replace(options, cameras=replace(options.cameras, model=_usual_model(database))))
    for image in _add_images(pipeline, database, colours, fixed_cameras):
        pipeline.step(image, database.matched.pairs[image])
        on_image(pipeline.mapper)
    pipeline.finish()
    return pipeline.mapper


def triangulate_database(database: Database, colours: Iterable[np.ndarray], options: MappingOptions) -> Mapper:
    """Make the points of images that all have a given pose, and keep those poses."""
    pipeline = Pipeline(options)
    mapper, images = pipeline.mapper, np.arange(len(database.images))
    for image in _add_images(pipeline, database, colours, False):
        mapper.add_pairs(pipeline.with_tracked(database.matched.pairs[image], []))
    place_at_given_poses(mapper, model := mapper.scene.new_model(), images)
    hold(mapper, model, images)
    return mapper


def _usual_model(database: Database) -> str:
    """Every camera keeps its model, since COLMAP refuses a reconstruction whose cameras differ from its database's."""
    return Counter(image.camera.camera.model for image in database.images).most_common(1)[0][0]


def _add_images(pipeline: Pipeline, database: Database, colours: Iterable[np.ndarray], fixed: bool) -> Iterator[int]:
    """Add one image after the other, and yield each."""
    cameras, usual = _add_cameras(pipeline.mapper.scene, database, fixed), _usual_model(database)
    for number, (image, kept, rgb) in enumerate(zip(database.images, database.matched.rows, colours, strict=True)):
        known = image.camera
        photo = Photo(image.name, "", known.width, known.height, pose=image.pose, slot=image.slot)
        photo.lens_model = "" if known.camera.model == usual else known.camera.model
        pipeline.add(number, photo, Keypoints(image.xy[kept], image.noise[kept], rgb[kept]), camera=cameras.get(known))
        yield number


def _add_cameras(scene: Reconstruction, database: Database, fixed: bool) -> dict[DatabaseCamera, int]:
    """COLMAP gives each image without EXIF a camera of its own. Those are left for the mapper to group."""
    added = {}
    for known, images in Counter(image.camera for image in database.images).items():
        held = fixed or known.held or known.camera.model == PANORAMA  # which has nothing to calibrate
        if held or known.focal_known or images > 1:
            group = Group(f"camera {known.id}", known.width, known.height)
            added[known] = camera = add_camera(
                scene,
                group,
                known.camera,
                fixed=held,
                focal_known=known.focal_known,
                maker=known.is_calibrated and not held,
            )
            scene.set_camera(
                camera, replace(scene.calibrations[camera], undivided=True), scene.arrays.intrinsics[camera]
            )
    return added
