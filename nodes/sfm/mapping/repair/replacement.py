"""Put a better solution for some images into the map, and bring the rest of their model along."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from covimap.nodes.sfm.common.finite import require_finite
from covimap.nodes.sfm.diagnostics.local_pairs import LocalPairs
from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.geometry.global_sfm import MIN_PARALLAX, Solution, evaluate, is_better
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.calibration.adoption import adopt
from covimap.nodes.sfm.mapping.calibration.choice import Choice, Hypothesis
from covimap.nodes.sfm.mapping.repair.repair import Edit
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.protocol.tables import Step

_SAME_PLACE = 0.03  # of an image's depth: two degrees, XRSfM's limit for a pose that agrees


def propose_replacement(
    space: Workspace, step: Step, part: Part, old: Hypothesis, choice: Choice, *, whole: bool
) -> Edit | None:
    """Return the edit that puts the choice into the map, or None if the map has healed meanwhile.

    If the part was its `whole` model, the images that have joined that since lose their poses, and register again.
    """
    scene, a, images = space.scene, space.scene.arrays, part.images
    require_finite(choice.solution.pose, choice.solution.intrinsics)
    incumbent = evaluate(old.problem, a.pose[images], a.intrinsics[a.camera[images]])
    if choice.hypothesis.equals(old) and not is_better(old.problem, choice.solution, incumbent):
        return None
    members = scene.images(model := scene.model_of(images[0]))
    everywhere, others = (
        whole or bool(old.cameras.shared_free.any()) or choice.hypothesis.cameras.readout_free,
        np.setdiff1d(members, images),
    )
    touched = images if whole else members if everywhere else scene.with_neighbours(images)

    def replace(space: Workspace) -> list[int]:
        for image in others.tolist() if whole else ():
            scene.unregister(image)
        outer = [] if whole else _outer_parts(scene, LocalPairs(space.diagnostics), images, others)
        scene.forget_observations(images)
        moved = _move(scene, part, choice.solution, incumbent, outer)
        adopt(scene, images, choice)
        scene.set_keyframes(images)
        for loss_scale_px in (space.options.triangulation.max_error_px, None):
            triangulate(scene, touched, space.options.triangulation)
            space.adjuster.adjust(model, None if everywhere else touched, loss_scale_px=loss_scale_px)
        return np.union1d(touched, others if whole else moved).tolist()

    return Edit(step, touched, replace, event="rebuilds", change=Change.REESTIMATED)


def _outer_parts(
    scene: Reconstruction, local: LocalPairs, region: np.ndarray, others: np.ndarray
) -> list[tuple[np.ndarray, int]]:
    """Return the connected parts of the model outside the region, each with the row of the image it is most tied to."""
    parts = DisjointSet(others.tolist())
    for image in others.tolist():
        for other, _ in local.edges(image):
            if other in parts:
                parts.merge(image, other)
    ties: dict[int, np.ndarray] = {}
    for row, image in enumerate(region.tolist()):
        for other, _ in local.edges(image):
            if other in parts:
                ties.setdefault(parts[other], np.zeros(len(region)))[row] += scene.inlier_count(image, other)
    return [(ids(sorted(parts.subset(root))), int(inlier_counts.argmax())) for root, inlier_counts in ties.items()]


def _move(
    scene: Reconstruction, part: Part, solution: Solution, incumbent: Solution, outer: list[tuple[np.ndarray, int]]
) -> np.ndarray:
    """Take the poses, in the frame that leaves most of the model in place. Return the outer images that moved."""
    old, (depths, new_depths) = incumbent.pose, _depths(part, incumbent, solution)
    old_from_new = Similarity.between(solution.pose, old, depths / new_depths)
    # Each image proposes the frame in which it stays as it is. One that was settled counts before any that was not.
    weights = np.where(part.images < scene.settled, len(scene.pairs), 1)
    for images, row in outer:
        weights[row] += np.where(images < scene.settled, len(scene.pairs), 1).sum()
    gaps = np.array([old_from_new[row].points(centres(solution.pose)) - centres(old) for row in range(len(old))])
    agrees = np.linalg.norm(gaps, axis=2) < _SAME_PLACE * depths
    chosen = int((agrees @ weights).argmax())
    frame, sound = old_from_new[chosen], agrees[chosen]
    if not outer and sound.sum() >= 3:
        frame = align_poses(solution.pose[sound], old[sound], float(new_depths[chosen]))

    new = frame.poses(solution.pose)
    corrections = Similarity.between(old, new, frame.scale / old_from_new.scale)
    scene.move(part.images, corrections)
    largest = max(outer, key=lambda found: len(found[0]), default=None)
    moving = [found for found in outer if found is not largest or not sound[found[1]]]
    for images, row in moving:
        scene.move(images, corrections[row])
    return np.concatenate([ids([]), *(images for images, _ in moving)])


def _depths(part: Part, *solutions: Solution) -> np.ndarray:
    """Return each image's median depth under each solution, by its points that have parallax in all if it has any."""
    seen = part.problem.observations
    points, depths = seen.points, np.empty((len(solutions), len(part.images)))
    distances = np.array(
        [np.linalg.norm(s.structure.xyz[points] - centres(s.pose)[seen.image], axis=1) for s in solutions]
    )
    measured = np.all([s.structure.parallax[points] > MIN_PARALLAX for s in solutions], axis=0)
    for row in range(len(part.images)):
        rows = next(rows for rows in (measured & (seen.image == row), measured, seen.image >= 0) if rows.any())
        depths[:, row] = np.median(distances[:, rows], axis=1)
    return depths
