"""Choose the next image to register, and register it."""

from functools import partial

from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences
from covimap.nodes.sfm.mapping.registration.ambiguity import choose_pose
from covimap.nodes.sfm.mapping.registration.localisation import (
    best_neighbours_rows,
    find_correspondences,
    is_determined,
    localise,
    register,
)
from covimap.nodes.sfm.mapping.registration.moving_objects import keep_to_the_scene
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change

_RETRY_GROWTH = 1.1  # of the correspondences; growth by a factor bounds an image's tries to a logarithm


class Registrar:
    """`candidates` holds pending images whose surroundings changed, and posed ones that stand for their neighbours."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._scene, self._options, changes = space, space.scene, space.options, space.scene.changes
        self.candidates = changes.cursor("registration", Change.MATCHED | Change.REGISTERED | Change.REPAIRED)
        # By image and by whether it had to be sure, the correspondences with which it has failed.
        self._failed_with: dict[int, dict[bool, int]] = changes.memo(until=Change.REPAIRED | Change.REFINED)
        self._counts: dict[int, int] = changes.memo(until=Change.ANY)  # of correspondences, by candidate that waits

    def register_next(self, *, sure: bool) -> int | None:
        """Register the pending image that sees most of the map, and return it."""
        scene = self._scene
        for image in self.candidates.take([image for image in self.candidates.images if image not in scene.pending]):
            self.candidates.add(scene.pairs[image].keys() & scene.pending.keys())
        self.candidates.take([image for image in self.candidates.images if not scene.may_register(image)])
        found = {image: find_correspondences(scene, image) for image in self.candidates.images - self._counts.keys()}
        self._counts |= {image: _most(by_model) for image, by_model in found.items()}
        for image in sorted(self.candidates.images, key=lambda image: (-self._counts[image], image)):
            self.candidates.take([image])
            self._counts.pop(image, None)
            by_model = found[image] if image in found else find_correspondences(scene, image)
            if _most(by_model) > _RETRY_GROWTH * self._failed_with.get(image, {}).get(sure, 0):
                attempt = partial(self._try, image, by_model, sure=sure)
                if self._space.containment.attempt("registration", [image], attempt, False):
                    return image
                self._failed_with.setdefault(image, {})[sure] = _most(by_model)
        return None

    def _try(self, image: int, by_model: dict[int, Correspondences], *, sure: bool) -> bool:
        scene, limits = self._scene, self._options.registration
        scene.set_obstacle(image, "few_points")
        for model, found in by_model.items():
            # Tracks come from the frame before, so no better neighbour can be on its way.
            tracked = scene.are_tracked(image, found.features).any()
            needed = limits.sure_inliers if sure and not tracked else limits.min_inliers
            if len(found.points) < needed:
                continue
            pose = localise(scene, image, found, self._options, best_neighbours_rows(scene, image, model, found))
            if pose is None:
                scene.set_obstacle(image, "no_pose")
            elif not is_determined(scene, image, model, pose, found):
                scene.set_obstacle(image, "uncertain_pose")
            elif len(pose.inliers) >= needed:
                choice = partial(choose_pose, self._space, image, found, pose)
                if not tracked and not (pose := self._space.containment.attempt("twins", [image], choice, pose)):
                    scene.set_obstacle(image, "ambiguous")
                    return False
                if tracked:
                    pose = keep_to_the_scene(scene, image, found, pose, self._options)
                register(scene, image, model, pose, found)
                return True
        return False


def _most(by_model: dict[int, Correspondences]) -> int:
    return max((len(found.points) for found in by_model.values()), default=0)
