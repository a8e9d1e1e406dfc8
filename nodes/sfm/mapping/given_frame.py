"""Bring the map into the frame of the poses that the user gave.

The images are mapped as any others first. A wrong pose, or a wrong convention of axes, can then do no harm, and shows.
"""

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.solver import solve
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.calibration.free_parameters import free_intrinsics
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Checkpoint
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import gather
from covimap.nodes.sfm.scene.triangulation import filter_points, refit_points, triangulate

_IDENTITY = Similarity(np.asarray(1.0), np.eye(3), np.zeros(3))


def enter_given_frame(space: Workspace) -> bool:
    """Move each model that fits its given poses into their frame, and join them. Return whether images were added.

    An image that found no pose of its own gets the given one. Held poses are set exactly, and the rest follows.
    """
    scene, given = space.scene, space.world.given
    with Checkpoint(scene, scene.by_model(given.by_image)):
        frames = {model: given.fit(given.images(model)) for model in scene.by_model(given.by_image)}
        if any(frame and frame.mistake for frame in frames.values()):
            return False
        sound = {model: frame for model, frame in frames.items() if frame and frame.sound}
        if not (fitting := [model for model in scene.largest_first() if model in sound]) and any(frames.values()):
            return False
        for model in fitting:
            scene.move(scene.images(model), sound[model].given_from_map)
            scene.disturb(model)
        for other in fitting[1:]:
            scene.join_models(fitting[0], other, _IDENTITY)
        held = ids(sorted(image for image, known in given.by_image.items() if known.held))
        outside = [
            i for i, known in sorted(given.by_image.items()) if known.oriented and scene.model_of(i) not in fitting[:1]
        ]
        outside = [image for image in outside if image in scene.pending or given.by_image[image].held]
        if not fitting and len(outside) < 2:
            return False
        model, before = fitting[0] if fitting else scene.new_model(), len(scene.pending)
        place_at_given_poses(space, model, ids(outside))
        if len(held):
            hold(space, model, held)
        scene.drop_unsupported(np.setdiff1d(outside, held), space.options.registration.min_inliers)
        if model in scene.models:
            scene.update_model(model, refined=True)
            scene.changes.record(Change.REFINED, scene.images(model))
        return len(scene.pending) < before


def place_at_given_poses(space: Workspace, model: int, images: np.ndarray) -> None:
    scene = space.scene
    for image in images.tolist():
        if image not in scene.pending:
            scene.unregister(image)
    for image in images.tolist():
        scene.register(image, model, space.world.given.by_image[image].matrix())
    triangulate(scene, images, space.options.triangulation)


def hold(space: Workspace, model: int, held: np.ndarray) -> None:
    """Give these images of a model their given poses exactly, and adjust all else with them fixed."""
    scene, options = space.scene, space.options
    scene.set_poses(held, np.array([space.world.given.by_image[image].matrix() for image in held.tolist()]))
    scene.set_keyframes(held)
    images = scene.images(model)
    for loss_scale_px in (options.triangulation.max_error_px, options.adjustment.loss_scale_px):
        part = gather(scene, images, options.adjustment.final_points_per_image, loss_scale_px, fixed=held)
        if len(part.points):
            free_intrinsics(scene, part)
            solve(part.problem, options.adjustment.global_iterations, threaded=True)
            part.write_back(scene)
        points = scene.points(images)
        refit_points(scene, np.setdiff1d(points, part.points), loss_scale_px)
        filter_points(scene, points, options.triangulation)
        triangulate(scene, images, options.triangulation)
