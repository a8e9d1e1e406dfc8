"""The incremental mapper: images and verified pairs in, models out."""

from collections.abc import Collection, Iterable, Iterator
from functools import partial

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.diagnostics.diagnostics import Descriptors, no_descriptors
from covimap.nodes.sfm.mapping.adjustment.refinement import Refinement
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window, window_around
from covimap.nodes.sfm.mapping.calibration.groups import camera_for
from covimap.nodes.sfm.mapping.contacts import find_contacts, strongest_contact
from covimap.nodes.sfm.mapping.given_frame import enter_given_frame
from covimap.nodes.sfm.mapping.keyframes import assign_level, demote_if_redundant
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.initialisation import Initialiser
from covimap.nodes.sfm.mapping.registration.moving_objects import exclude_moving_matches
from covimap.nodes.sfm.mapping.registration.next_image import Registrar
from covimap.nodes.sfm.mapping.registration.refusals import Refusals
from covimap.nodes.sfm.mapping.repair.editor import Editor
from covimap.nodes.sfm.mapping.repair.repair import UNEXPLAINED, Repair
from covimap.nodes.sfm.mapping.repair.table import REPAIRS
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Checkpoint
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.messages import Keypoints
from covimap.protocol.tables import FailedStep, Photo

_SETTLE_ROUNDS = 3  # a bound on the work: refining can let more images register, which asks for refining again


class Mapper(Workspace):
    """Call `add_image` and `add_pairs` as input arrives, `advance` after them, and `settle` when it pauses.

    While input flows the mapper takes only sure steps; the tentative ones wait for the pause. Each step follows the
    scene's record of changes, and runs under `containment`, so one that fails is taken back and the rest goes on.
    """

    def __init__(self, options: MappingOptions, descriptors: Descriptors = no_descriptors) -> None:
        super().__init__(Reconstruction(), options, descriptors)
        self.initialiser, self.registrar, self.editor = Initialiser(self), Registrar(self), Editor(self)
        self.refusals = Refusals(self.scene, options.registration.min_inliers)
        self.repairs = [kind(self) for kind in REPAIRS]
        self.events = self.editor.events
        self._refinement = Refinement(self.scene, self.adjuster, options)
        self._unchecked = self.scene.changes.cursor("error detection", Change.CONNECTED | Change.REPAIRED)
        self._unexplained = self.scene.changes.cursor(UNEXPLAINED, lasting=True)
        self._reopened = self.scene.changes.cursor("unexplained pairs beside a change", lasting=True)
        self._rematched = self.scene.changes.cursor("re-matching", Change.REMATCHED)
        self._untried = self.scene.changes.cursor("tentative steps", Change.ANY)
        self._touched = self.scene.changes.cursor("contacts", Change.ANY)

    # Input.

    def add_image(
        self, image: int, photo: Photo, keypoints: Keypoints | None, camera: int | None = None, tracked: int = 0
    ) -> None:
        """Without keypoints, the image is left unloaded."""
        if camera is None:
            camera = camera_for(self.scene, photo, self.options.cameras)
        self.scene.add_image(image, camera, keypoints and in_sensor_frame(photo, keypoints), tracked)
        self.shutters.note(image, photo)
        if photo.refused:
            self.refusals.by_image[image] = photo.refused
        if photo.slot:
            self.rigs.slots[image] = photo.slot
        if keypoints and len(keypoints.xy) < self.options.registration.start_min_points:
            self.scene.set_obstacle(image, "few_features")

    def add_features(self, image: int, photo: Photo, keypoints: Keypoints) -> None:
        self.scene.add_features(image, in_sensor_frame(photo, keypoints))

    def add_pairs(self, pairs: Iterable[tuple[int, int, np.ndarray]]) -> None:
        scene = self.scene
        for first, second, matches in pairs:
            exclude_moving_matches(scene, first, second, matches)
            scene.add_pair(first, second, matches)
            pending = {first, second} & scene.pending.keys()
            scene.changes.record(Change.MATCHED if pending else Change.CONNECTED, pending or [first])
            for image in pending:
                if scene.pending[image] == "no_matches":
                    scene.set_obstacle(image, "weak_pair")

    def replace_pair(self, first: int, second: int, matches: np.ndarray) -> None:
        """Take all the matches that a pair has after re-matching. They are used together, at the next pause.

        More of them move a model only where few points held the pair.
        """
        scene, model = self.scene, self.scene.model_of(first)
        if model >= 0 and model == scene.model_of(second):
            held = len(self.diagnostics.shared_points(first, second)) if second in scene.pairs[first] else 0
            if held < self.options.registration.sure_inliers:
                scene.update_model(model, refined=False)
        scene.replace_pair(first, second, matches)
        scene.changes.record(Change.REMATCHED, (first, second))

    def remove_image(self, image: int) -> None:
        self.scene.require([image])
        neighbours = self.scene.neighbours(image)
        self._touched.add([*neighbours, *self.scene.withheld.get(image, ())])
        self.scene.remove_image(image)
        self.scene.drop_unsupported(neighbours, self.options.registration.min_inliers)

    def resume(self, failures: Collection[FailedStep]) -> bool:
        """Take up a stored map, whose failed steps are to be tried again. Return whether it has to settle."""
        scene = self.scene
        self.containment.inherit(failures)
        images = {image for failure in failures for image in failure.images} & scene.pairs.keys()
        scene.changes.record(Change.RESTRUCTURED, images)
        for model in set(map(scene.model_of, images)) - {-1}:
            scene.update_model(model, refined=False)
        self._untried.add(image for image in scene.pending if image >= scene.settled)
        self._reopened.add(image for image in self._unexplained.images if image >= scene.settled)
        self._refinement.resume()
        resumed = [repair.resume() for repair in self.repairs]
        scene.require(scene.changes.unfinished())
        unfinished = scene.settled <= max(scene.pairs, default=-1) or not all(m.refined for m in scene.models.values())
        return bool(failures or any(resumed) or unfinished or self._rematched.images or self._unchecked.images)

    # The method.

    def advance(self) -> None:
        """Take every sure step that the input so far allows."""
        self.background.note_arrival()
        self.grow(sure=True)
        for repair in self.repairs:
            self.editor.run(repair.step, self.scene.pairs, repair.check_changes(paused=False))

    def grow(self, *, sure: bool) -> None:
        """Check, register and initialise until nothing more can be. Unless `sure`, take the tentative steps too."""
        scene = self.scene
        self.editor.release_waiting()
        if not sure:
            self.registrar.candidates.add(waiting := self._pending_near_changes())
            self.initialiser.candidates.add(waiting)
        while True:
            if self._unchecked.images:
                (image,) = self._unchecked.take([min(self._unchecked.images)])
                self._triangulate(image)
            elif (registered := self.registrar.register_next(sure=sure)) is not None:
                extend, set_aside = partial(self._extend_map, image := registered), partial(scene.unregister, image)
                self.containment.attempt("registration", [image], extend, None, undo=set_aside)
            elif (model := self.initialiser.initialise(sure=sure)) is not None:
                self._unchecked.add(scene.images(model))
                continue
            else:
                return
            self._correct_errors(image, sure=sure)

    def _pending_near_changes(self) -> set[int]:
        """Return the pending images within two pairs of a change, since an image sees points through its neighbours."""
        scene, near = self.scene, {*self._untried.take(), *self.initialiser.recalibrated()}
        for _ in range(2):
            near.update(*[scene.pairs[image].keys() & scene.pending.keys() for image in near])
        return near & scene.pending.keys()

    def _extend_map(self, image: int) -> None:
        """Triangulate from a new image and, unless it is redundant, adjust it with its neighbours."""
        scene, options = self.scene, self.options
        if self.shutters.rectify([image]):  # its neighbour's velocity was known from one side only
            self.shutters.rectify(scene.neighbours(image, scene.model_of(image))[:1])
            seen = scene.correspondences(scene.observed(image))
            scene.set_poses(image, seen.refine(scene.arrays.pose[image], scene.intrinsics(image))[0])
        assign_level(scene, image, options.keyframes)
        triangulate(scene, [image], options.triangulation)
        if demote_if_redundant(scene, image, options.keyframes):
            return
        window = window_around(scene, image, options.adjustment.window_images)
        adjust_window(scene, window, options)
        triangulate(scene, [image], options.triangulation)
        for other in window[1:]:
            demote_if_redundant(scene, int(other), options.keyframes)

    def _correct_errors(self, image: int, *, sure: bool) -> None:
        """Repair the map by a registered image's pairs, and adjust its model if that is due."""
        self.refusals.enforce([image])
        if image in self.scene.pending:
            return
        for repair in self.repairs:
            if self.editor.run(repair.step, [image], repair.check_image(image, sure=sure), first_only=True):
                break
        if image not in self.scene.pending:
            self.containment.attempt("adjustment", [image], partial(self.adjuster.adjust_if_due, image), None)

    def _triangulate(self, image: int) -> None:
        if image not in self.scene.pending:
            step = partial(triangulate, self.scene, [image], self.options.triangulation)
            self.containment.attempt("triangulation", [image], step, None)

    # A pause.

    def settle(self) -> None:
        for _ in self.settling():
            self.background.collect(wait=True)

    def settling(self) -> Iterator[None]:
        """Take the tentative steps, repair, and refine every model that changed. Yield while the background is busy."""
        scene, known = self.scene, max(self.scene.pairs, default=-1) + 1
        yield from self.background.waiting()
        self._reopen_unexplained()
        scene.require(due := self._unexplained.take(self._reopened.take()))
        self._unchecked.add(due)
        self._use_new_matches()
        for _ in range(_SETTLE_ROUNDS):
            self.refusals.enforce(self.refusals.by_image)
            self.grow(sure=False)
            for repair in self.repairs:
                yield from self._repair(repair)
            if self.rigs.slots:
                self.containment.attempt("registration", self.rigs.slots, self._complete_frames, None)
            if all(state.refined for state in scene.models.values()):
                break
            yield from self._refinement.refine_all()
        if given := self.world.given.by_image:
            enter = partial(self.containment.attempt, "georeferencing", given, partial(enter_given_frame, self), False)
            if enter():  # the images that only a given pose could place may let others register
                self.grow(sure=False)
                yield from self._refinement.refine_all()
                enter()
        self.refusals.enforce(self.refusals.by_image)
        self._reopen_unexplained()
        find_contacts(scene, scene.by_model(scene.connected(self._touched.take())))
        self.containment.attempt("georeferencing", scene.pairs, self.world.place_all, None)
        self.containment.forget_inherited()
        scene.settled = known

    def _reopen_unexplained(self) -> None:
        """Note for the next pause the images with unexplained pairs that have changed, or match one that has."""
        changed, pairs = self._touched.images, self.scene.pairs
        self._reopened.add(i for i in self._unexplained.images if i in changed or not changed.isdisjoint(pairs[i]))

    def _complete_frames(self) -> None:
        """Join the models of one rig, and place each pending image by its frame if its matches then give points."""
        scene = self.scene
        with Checkpoint(scene, scene.by_model(self.rigs.slots)):
            while self.rigs.join_by_motion():
                pass
            expected = self.rigs.expected_poses()
            for image, (model, pose) in expected.items():
                scene.register(image, model, pose)
            triangulate(scene, ids(expected), self.options.triangulation)
            scene.drop_unsupported(expected, self.options.registration.min_inliers)

    def _use_new_matches(self) -> None:
        """Give re-matched features their points first, since two models are joined through those."""
        scene, images = self.scene, self._rematched.take()
        for image in images:
            self._triangulate(image)
            if scene.pending.get(image) in ("few_features", "no_matches"):
                scene.set_obstacle(image, "weak_pair")
        if images:
            scene.changes.record(Change.RESTRUCTURED, images)
            self.grow(sure=True)

    def _repair(self, repair: Repair) -> Iterator[None]:
        """Let a repair work on all that has changed, and the map grow again after each round of its edits."""
        for _ in range(repair.rounds()):
            yield from self.background.waiting()
            if not self.editor.run(repair.step, self.scene.pairs, repair.check_changes(paused=True)):
                return
            yield from self.background.waiting()
            if self._unchecked.images:
                if (image := strongest_contact(self.scene, self._unchecked.images)) is not None:
                    self._correct_errors(image, sure=True)  # parts that join through a weak pair first may bend
                self.grow(sure=True)
                self.grow(sure=False)


def in_sensor_frame(photo: Photo, keypoints: Keypoints) -> Keypoints:
    return replace(keypoints, xy=turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns))
