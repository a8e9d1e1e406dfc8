"""Choose the next image to register, and register it."""

from collections.abc import Iterable
from functools import partial

from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences
from covimap.nodes.sfm.mapping.containment import Containment
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.localisation import (
    best_neighbours_rows,
    find_correspondences,
    localise,
    register,
)
from covimap.nodes.sfm.mapping.twins.rivals import choose_pose
from covimap.nodes.sfm.mapping.twins.witness import Witness
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_RETRY_GROWTH = 1.1  # of the correspondences; growth by a factor bounds an image's tries to a logarithm


class Registrar:
    def __init__(
        self, scene: Reconstruction, witness: Witness, containment: Containment, options: MappingOptions
    ) -> None:
        self._scene = scene
        self._witness = witness
        self._containment = containment
        self._options = options
        self._candidates: set[int] = set()  # pending images near which something has changed
        self._failed_with: dict[tuple[int, bool], int] = {}  # correspondences, by image and whether it had to be sure

    def consider(self, images: Iterable[int]) -> None:
        self._candidates.update(images)

    def consider_neighbours(self, images: Iterable[int]) -> None:
        for image in images:
            self._candidates |= self._scene.pairs[image].keys() & self._scene.pending.keys()

    def forget_failures(self) -> None:
        self._failed_with.clear()

    def forget(self, image: int) -> None:
        self._candidates.discard(image)
        for sure in (True, False):
            self._failed_with.pop((image, sure), None)

    def register_next(self, *, sure: bool) -> int | None:
        """Register the pending image that sees most of the map, and return it."""
        self._candidates &= self._scene.pending.keys()
        found = {image: find_correspondences(self._scene, image) for image in sorted(self._candidates)}
        counts = {image: max((len(c.points) for c in found[image].values()), default=0) for image in found}
        for image in sorted(found, key=lambda image: -counts[image]):
            if counts[image] > _RETRY_GROWTH * self._failed_with.get((image, sure), 0):
                if self._containment.attempt(
                    "registration", [image], partial(self._try, image, found[image], sure=sure), False
                ):
                    return image
                self._failed_with[image, sure] = counts[image]
            self._candidates.discard(image)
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
            elif len(pose.inliers) >= needed:
                choice = partial(choose_pose, scene, self._witness, image, found, pose, self._options)
                if not tracked and not (pose := self._containment.attempt("twins", [image], choice, pose)):
                    scene.set_obstacle(image, "ambiguous")
                    return False
                register(scene, image, model, pose, found)
                return True
        return False
