"""One scene, and all that the mapper may do to it, for the tests of what must hold after each."""

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window
from covimap.nodes.sfm.mapping.calibration.adoption import give_own_camera
from covimap.nodes.sfm.mapping.calibration.groups import Group, add_camera
from covimap.nodes.sfm.mapping.registration.initialisation import start_model
from covimap.nodes.sfm.mapping.registration.localisation import find_correspondences, localise, register
from covimap.nodes.sfm.mapping.repair.constraint import estimate_constraint
from covimap.nodes.sfm.mapping.repair.merging import merge_models
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.triangulation import drop_points, filter_points, refit_points, triangulate
from tests.nodes.sfm.geometry.truth import PINHOLE, SIMILARITY
from tests.nodes.sfm.mapping.sites import Site

SITE = Site.street(16, per_metre=30)
SITE.declared = {"device": "phone", "focal_px": 800.0}


def three_models():
    """Model 0 has images 0 to 5, model 1 has 7 to 10 and model 2 has 11 and 12. Some points' slots are spare.

    The pair of images 2 and 3 came after their halves of model 0 were triangulated.
    """
    mapper = SITE.mapper([*SITE.pairs(range(3)), *SITE.pairs(range(3, 16))])
    scene, gone = mapper.scene, SITE.add_model(mapper, [13, 14])
    scene.dissolve(gone)
    scene.next_model = 0
    SITE.add_model(mapper, range(6))
    SITE.add_model(mapper, range(7, 11), SIMILARITY)
    SITE.add_model(mapper, [11, 12])
    scene.add_pair(*SITE.pair(3, 2))
    scene.set_keyframes([1], False)
    scene.recycle_points()
    return mapper


def _register(m):
    found = find_correspondences(m.scene, 6)[0]
    register(m.scene, 6, 0, localise(m.scene, 6, found, m.options), found)
    triangulate(m.scene, [6], m.options.triangulation)


def _move_each(m):
    m.scene.move(ids([0, 2]), Similarity(np.array([1.0, 1.1]), np.array([np.eye(3)] * 2), np.eye(3)[:2]))


def _filter(m):
    m.scene.set_poses(4, SITE.path[5])
    filter_points(m.scene, m.scene.points([4]), m.options.triangulation)


def _other_group(m):
    m.scene.assign_camera(15, add_camera(m.scene, Group("other", 1000, 750), m.scene.calibration(0).camera))
    give_own_camera(m.scene, 15, ("focal",), PINHOLE)


def _own_camera(m):
    calibration = replace(m.scene.calibration(3), alone=True)
    m.scene.assign_camera(3, m.scene.add_camera(calibration, with_focal(PINHOLE, 900)))


def _recycle(m):
    m.scene.dissolve(1)
    m.scene.recycle_points()
    start_model(m.scene, 9, 10, m.options, sure=False)


def _grow(m):
    m.scene.reserve_points(10 * len(m.scene.arrays.xyz))
    _register(m)


def _remove_most(m):
    for image in (0, 1, 6, 7, 11, 12, 13, 14, 15):
        m.scene.remove_image(image)


# Those that change only models 0 and 1, new models, pending images and cameras.
ON_MODELS = {
    "register": _register,
    "unregister": lambda m: m.scene.unregister(3),
    "start a model": lambda m: start_model(m.scene, 13, 14, m.options, sure=True),
    "dissolve": lambda m: m.scene.dissolve(1),
    "set an obstacle": lambda m: m.scene.set_obstacle(15, "no_pose"),
    "demote": lambda m: m.scene.set_keyframes([0, 4], False),
    "promote": lambda m: m.scene.set_keyframes([1]),
    "set a level": lambda m: m.scene.set_levels(4, 9),
    "move a model": lambda m: m.scene.move(m.scene.images(0), SIMILARITY),
    "move each image": _move_each,
    "join models": lambda m: m.scene.join_models(0, 1, SIMILARITY.inverse()),
    "merge models": lambda m: merge_models(estimate_constraint(m.scene, [(5, 7), (5, 8)], m.options), m),
    "split a model": lambda m: m.scene.split_model(ids([4, 5])),
    "split off one image": lambda m: m.scene.split_model(ids([5])),
    "merge tracks": lambda m: m.scene.merge_tracks(*m.scene.matches(2, 3)),
    "merge tracks wrongly": lambda m: m.scene.merge_tracks(m.scene.observed(4)[:50], m.scene.observed(5)[:50]),
    "triangulate": lambda m: triangulate(m.scene, [2], m.options.triangulation),
    "filter": _filter,
    "drop points": lambda m: drop_points(m.scene, m.scene.points([4])[::2]),
    "refit": lambda m: (m.scene.set_poses(4, SITE.path[5]), refit_points(m.scene, m.scene.points([4]), 1.0)),
    "adjust a window": lambda m: adjust_window(m.scene, ids([3, 4]), m.options),
    "adjust a model": lambda m: m.adjuster.adjust(0, thorough=True),
    "set a lens": lambda m: m.scene.set_intrinsics(
        ids([0]), 1.1 * PINHOLE[None], np.arange(len(PINHOLE) - 1)[None] == 0
    ),
    "triangulate afresh": lambda m: (
        m.scene.forget_observations(ids([3, 4])),
        triangulate(m.scene, [3, 4], m.options.triangulation),
    ),
    "add a camera": _own_camera,
    "add a group": _other_group,
    "flag a photo as flipped": lambda m: m.scene.flag_flipped(4, True),
    "set a velocity": lambda m: m.scene.set_velocity(4, np.ones(6)),
    "note a loop": lambda m: m.scene.loops.append((5, 0)),
    "reuse slots": _recycle,
    "outgrow the arrays": _grow,
}
OPERATIONS = ON_MODELS | {
    "remove a pending image": lambda m: m.scene.remove_image(6),
    "remove a posed image": lambda m: m.scene.remove_image(3),
    "remove half of a model": lambda m: m.scene.remove_image(11),
    "remove most images": _remove_most,
    "remove all images": lambda m: [m.scene.remove_image(image) for image in range(16)],
    "withhold a pair": lambda m: m.scene.withhold_pair(3, 2),
    "replace a pair": lambda m: m.replace_pair(*SITE.pair(7, 5)),
    "settle": lambda m: m.settle(),
}
