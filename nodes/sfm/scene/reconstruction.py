"""The reconstruction: the poses and points of all models, and the operations that keep them consistent."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from covimap.nodes.sfm.common.finite import require_finite
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS, READOUT
from covimap.nodes.sfm.geometry.cameras.projection import bearings
from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences
from covimap.nodes.sfm.geometry.transforms import Similarity, centres, compose, invert
from covimap.nodes.sfm.scene import kernels
from covimap.nodes.sfm.scene.arrays import BY_POINT, UNLOADED, Journal
from covimap.nodes.sfm.scene.changes import Change, Changes
from covimap.nodes.sfm.scene.graph import SceneGraph, ids
from covimap.protocol.messages import Keypoints
from covimap.protocol.tables import POINTS_PER_BLOCK, Likeness, Obstacle
from covimap.protocol.world import Georeference

_epochs = count()
_NO_IMAGES = ids([])
_DEPTH_SAMPLES = 9


@dataclass(frozen=True)
class ModelState:
    """`epoch` changes with every merge, loop or removal, which makes an adjustment that is under way worthless."""

    adjusted_at: int = 0  # its size at the last global adjustment
    refined: bool = False
    touches: int = -1  # a larger model that matches lead to
    world: Georeference | None = None
    likeness: Likeness = ""  # why it stays apart from that model, if it looks like it
    solver_fallback: str = ""  # why its last global adjustment was not by the solver that was asked for
    epoch: int = field(default_factory=_epochs.__next__)


class Reconstruction(SceneGraph):
    """Anyone may read the arrays. Only this package writes them."""

    def __init__(self) -> None:
        super().__init__()
        self.models: dict[int, ModelState] = {}
        self.pending: dict[int, Obstacle] = {}  # the images without a pose, and what is in their way
        self.loops: list[tuple[int, int]] = []  # the strongest pair of each
        self.next_model = 0
        self.settled = 0  # images below this hold their model's frame in place
        self.fit_flipped: set[int] = set()  # photos that fit a model better mirrored than as they are
        self.changes = Changes(self.pairs)
        self._shared_frames: dict[int, list[int]] = {}  # the images of each frame that has had several
        self._members: dict[int, np.ndarray] = {}  # by model, its sorted images; an array is replaced, never changed

    # Images.

    def add_image(self, image: int, camera: int, keypoints: Keypoints | None, tracked: int = 0) -> None:
        super().add_image(image, camera, keypoints, tracked)
        self.arrays.frame[image], self.arrays.cam_from_frame[image] = image, np.eye(3, 4)
        self.pending[image] = "no_matches"

    def join_frame(self, image: int, other: int, cam_from_frame: np.ndarray) -> None:
        """Make a pending image, which is a frame by itself, part of the frame of another pending one."""
        frame = int(self.arrays.frame[other])
        self._shared_frames[frame] = [*self.frame_images(other), image]
        self.arrays.frame[image], self.arrays.cam_from_frame[image] = frame, cam_from_frame

    def add_features(self, image: int, keypoints: Keypoints) -> None:
        super().add_features(image, keypoints)
        for model in self.models:  # a snapshot names features, and those of all images may have been renumbered
            self.update_model(model, epoch=next(_epochs))

    def remove_image(self, image: int) -> None:
        if image not in self.pending:
            self.unregister(image)
        if (frame := int(self.arrays.frame[image])) in self._shared_frames:
            self._shared_frames[frame] = [other for other in self._shared_frames[frame] if other != image]
        del self.pending[image]
        self.fit_flipped.discard(image)
        self.loops = [loop for loop in self.loops if image not in loop]
        self.changes.remove_image(image)
        super().remove_image(image)

    def set_obstacle(self, image: int, obstacle: Obstacle) -> None:
        self.arrays.journal.placements[image] |= self.pending.get(image) != obstacle
        self.pending[image] = obstacle

    def flag_flipped(self, image: int, fits_flipped: bool) -> None:
        if fits_flipped != (image in self.fit_flipped):
            self.fit_flipped ^= {image}
            self.arrays.journal.placements[image] = True

    def register(self, image: int, model: int, cam_from_world: np.ndarray, seen: Correspondences | None = None) -> None:
        """Give an image's frame its pose, and its images level 0 as keyframes. The image observes the points `seen`."""
        a, images = self.arrays, self.frame_images(image)
        self.set_poses(image, cam_from_world)
        a.model[images], a.keyframe[images], a.level[images], a.scale[images] = model, True, 0, 1.0
        a.velocity[images], a.journal.observations[images] = 0.0, True
        self.update_model(model, refined=False)
        self._members[model] = np.sort(np.append(self.images(model), images), kind="stable")
        self.changes.record(Change.REGISTERED, images)
        for member in images:
            del self.pending[member]
        if seen is not None:
            kernels.observe(a, seen.features, seen.points)

    def unregister(self, image: int) -> None:
        """Take the pose of an image's frame away. A model that is left with one frame ends."""
        a, model, images = self.arrays, self.model_of(image), self.frame_images(image)
        if a.keyframe[images].any():
            self.disturb(model)
        for member in images:
            kernels.forget_observations(a, member)
            self.set_obstacle(member, "few_points")
            self.changes.record(Change.DISTURBED, self.pairs[member])
        a.model[images], a.keyframe[images], a.journal.observations[images] = -1, False, True
        self.changes.record(Change.UNREGISTERED, images)
        self._members[model] = rest = self.images(model)[a.model[self.images(model)] == model]
        if len(rest) == 0:
            del self.models[model], self._members[model]
        elif len(rest) == len(self.frame_images(rest[0])):
            self.unregister(int(rest[0]))

    def drop_unsupported(self, images: Iterable[int], min_points: int) -> None:
        """Take the pose of each of these images that too few points hold up any more, since it is no measurement."""
        for image in map(int, images):
            if image not in self.pending and len(self.observed(image)) < min_points:
                self.unregister(image)

    def forget_observations(self, images: np.ndarray) -> None:
        """Detach the images from their points. They keep their poses, and are to be triangulated again."""
        for image in images.tolist():
            kernels.forget_observations(self.arrays, image)

    def set_poses(self, images: np.ndarray | int, cam_from_world: np.ndarray) -> None:
        """Move the frames of these images so that the images have these poses. Their other images follow."""
        require_finite(cam_from_world)
        a, images = self.arrays, np.atleast_1d(images)
        frame_from_cam = invert(a.cam_from_frame[images])
        a.frame_from_world[a.frame[images]] = compose(frame_from_cam, np.reshape(cam_from_world, (-1, 3, 4)))
        if self._shared_frames:
            images = ids(member for image in images for member in self.frame_images(image))
        a.pose[images] = compose(a.cam_from_frame[images], a.frame_from_world[a.frame[images]])
        a.journal.placements[images] = True

    def set_velocity(self, image: int, velocity: np.ndarray) -> None:
        require_finite(velocity)
        a = self.arrays
        a.velocity[image] = np.append(velocity[:3], velocity[3:] / a.scale[image])
        a.journal.placements[image] |= bool(self.intrinsics(image)[READOUT])

    def set_keyframes(self, images: Iterable[int], keyframe: bool = True) -> None:
        for image in images:
            kernels.set_keyframe(self.arrays, int(image), keyframe)

    def set_levels(self, images: np.ndarray | int, level: int) -> None:
        self.arrays.level[images], self.arrays.journal.placements[images] = level, True

    # Models.

    def new_model(self) -> int:
        self.models[self.next_model] = ModelState()
        self.next_model += 1
        return self.next_model - 1

    def update_model(self, model: int, **state: Any) -> None:
        self.models[model] = replace(self.models[model], **state)

    def disturb(self, model: int) -> None:
        """Mark a model for refinement, and make the snapshots of its points stale."""
        self.update_model(model, refined=False, epoch=next(_epochs))

    def dissolve(self, model: int) -> None:
        while model in self.models:
            self.unregister(int(self.images(model)[0]))

    def move(self, images: np.ndarray, transform: Similarity) -> None:
        """Move a model by one transform, or sorted images by one each. A point goes with its track's first image."""
        a, points = self.arrays, self.points(images)
        self.set_poses(images, transform.poses(a.pose[images]))
        a.scale[images] *= transform.scale
        if transform.scale.ndim:
            points = points[np.isin(a.image[a.head[points]], images)]
            transform = transform[np.searchsorted(images, a.image[a.head[points]])]
        self.set_points(points, transform.points(a.xyz[points]))

    def join_models(self, kept: int, gone: int, kept_from_gone: Similarity) -> None:
        images = self.images(gone)
        self.move(images, kept_from_gone)
        self.arrays.model[images] = kept
        self._members[kept] = np.union1d(self.images(kept), self._members.pop(gone))
        self.update_model(kept, adjusted_at=max(self.models[kept].adjusted_at, self.models.pop(gone).adjusted_at))
        self.disturb(kept)

    def split_model(self, images: np.ndarray) -> None:
        """Make a model of these images of one. A point that both parts see becomes two; a part of one image ends."""
        model, new = self.model_of(images[0]), self.new_model()
        rest = np.setdiff1d(self.images(model), images)
        common = np.intersect1d(self.points(images), self.points(rest))
        self.reserve_points(len(common))
        a = self.arrays
        a.model[images], a.journal.placements[images] = new, True
        self._members[model], self._members[new] = rest, np.sort(images)
        kernels.split_tracks(a, common, new)
        a.journal.points[self.points(images)] = True
        self.disturb(model)
        for part in (images, rest):
            if len(part) == 1:
                self.unregister(int(part[0]))

    # Points. `triangulation` creates, extends and filters them.

    def reserve_points(self, extra: int) -> None:
        self._grow((*BY_POINT, "spare"), int(self.arrays.slots[0]) + extra)

    def recycle_points(self) -> None:
        """Offer the slots of dropped points again. No snapshot may be out that names them.

        Points are saved in blocks. Filling single gaps would scatter an image's points over many, to be saved again.
        """
        a = self.arrays
        unused = np.flatnonzero(a.length[: a.slots[0]] == 0)[::-1]
        blocks = unused // POINTS_PER_BLOCK
        unused = unused[np.bincount(blocks)[blocks] >= POINTS_PER_BLOCK // 4]
        a.spare[: len(unused)] = unused
        a.slots[1] = len(unused)

    def set_points(self, points: np.ndarray, xyz: np.ndarray) -> None:
        require_finite(xyz)
        self.arrays.xyz[points], self.arrays.journal.points[points] = xyz, True

    def merge_tracks(self, first: np.ndarray, second: np.ndarray) -> None:
        """Put each two features into one track, whatever its error: an adjustment is to follow."""
        kernels.fuse(self.arrays, first, second)

    def set_intrinsics(self, cameras: np.ndarray, lenses: np.ndarray, changed: np.ndarray) -> None:
        """Set the parameters that have `changed` (n, TERMS). A shared one changes for the whole group."""
        require_finite(lenses)
        a = self.arrays
        for camera, intrinsics, params in zip(cameras, lenses, changed & a.own[cameras], strict=True):
            a.intrinsics[camera, :NUM_PARAMS][params] = intrinsics[:NUM_PARAMS][params]
        rows, params = np.nonzero(changed & ~a.own[cameras])
        for (group, param), row in dict(
            zip(zip(a.group[cameras[rows]], params, strict=True), rows, strict=True)
        ).items():
            a.intrinsics[
                np.flatnonzero((a.group == group)[: len(self.calibrations)] & ~a.own[: len(self.calibrations), param]),
                param,
            ] = lenses[row, param]
        if changed[:, READOUT].any():
            self.follow_readouts()

    # Saving and loading.

    def take_journal(self) -> Journal:
        """Return the ids of the rows that have changed since the last call, and so are to be saved."""
        changed = Journal(*map(np.flatnonzero, self.arrays.journal))
        for flags, rows in zip(self.arrays.journal, changed, strict=True):
            flags[rows] = False
        return changed

    def load_points(self, xyz: np.ndarray) -> None:
        """Load points, without their tracks, into a reconstruction that has none. An unused slot is at the origin."""
        self.reserve_points(len(xyz))
        a = self.arrays
        a.xyz[: len(xyz)], a.slots[0] = xyz, len(xyz)
        a.length[: len(xyz)] = np.where((xyz[:, 0] != 0) | (xyz[:, 1] != 0) | (xyz[:, 2] != 0), UNLOADED, 0)

    def load_image(
        self, image: int, model: int, cam_from_world: np.ndarray, *, keyframe: bool, level: int, scale: float
    ) -> None:
        a = self.arrays
        a.pose[image] = a.frame_from_world[image] = cam_from_world
        a.model[image], a.scale[image] = model, scale
        a.keyframe[image], a.level[image] = keyframe, level
        del self.pending[image]

    def index_members(self) -> None:
        """List each model's images, once all of them have been loaded."""
        order = np.argsort(self.arrays.model, kind="stable")
        models, starts = np.unique(self.arrays.model[order], return_index=True)
        members = zip(models.tolist(), np.split(order, starts[1:]), strict=False)
        self._members = {model: images for model, images in members if model >= 0}

    def load_observations(self, image: int, rows: np.ndarray, points: np.ndarray) -> None:
        a, unsaved = self.arrays, self.arrays.journal.observations[image]
        kernels.restore_observations(a, int(a.first[image]) + ids(rows), ids(points))
        a.journal.observations[image] = unsaved

    def unload(self, images: Collection[int]) -> None:
        points = self.points(images)
        self.arrays.head[points], self.arrays.length[points] = -1, UNLOADED
        super().unload(images)

    # Questions.

    def may_register(self, image: int) -> bool:
        """Return whether an image has no pose, and has not proved unfit for one."""
        return image in self.pending and self.pending[image] != "impossible_lens"

    def frame_images(self, image: int) -> list[int]:
        """Return the images that share this one's pose, itself among them."""
        return self._shared_frames.get(int(self.arrays.frame[image]), [image])

    def model_of(self, image: int) -> int:
        return int(self.arrays.model[image])

    def images(self, model: int) -> np.ndarray:
        """Return the model's images, sorted. Do not change the array."""
        return self._members.get(model, _NO_IMAGES)

    def keyframes(self, model: int) -> np.ndarray:
        return (images := self.images(model))[self.arrays.keyframe[images]]

    def by_model(self, images: Iterable[int]) -> dict[int, list[int]]:
        """Return those of the images that have a pose, sorted, by their model."""
        found: dict[int, list[int]] = {}
        for image in sorted(images):
            found.setdefault(self.model_of(image), []).append(image)
        found.pop(-1, None)
        return found

    def largest_first(self) -> list[int]:
        """Return the models in the order of their sizes, and of their ages."""
        return sorted(self.models, key=lambda model: (-len(self.images(model)), model))

    def edges(self, image: int) -> list[tuple[int, int]]:
        """Return the image's matched neighbours in its own model, each with its inlier count."""
        model = self.arrays.model
        return [(j, self.inlier_count(image, j)) for j in self.pairs[image] if model[j] == model[image]]

    def neighbours(self, image: int, model: int | None = None) -> list[int]:
        """Return the matched images, strongest first: all, those of one model, or with -1 those without a pose."""
        found = (other for other in self.pairs[image] if model is None or self.arrays.model[other] == model)
        return sorted(found, key=lambda other: (-self.inlier_count(image, other), other))

    def with_neighbours(self, images: np.ndarray) -> np.ndarray:
        """Return these images of one model and those of it that they match, sorted."""
        found = np.union1d(images, ids(other for image in images.tolist() for other in self.pairs[image]))
        return found[self.arrays.model[found] == self.arrays.model[images[0]]]

    def connected(self, images: Collection[int], partners: Callable[[int], Iterable[int]] | None = None) -> set[int]:
        """Return the images and all that their pairs and models lead to. `partners` stands in for the loaded pairs."""
        found, models, queue = set(images), {-1}, list(images)
        for image in queue:
            others = set(partners(image) if partners else (*self.pairs[image], *self.withheld.get(image, ())))
            if (model := self.model_of(image)) not in models:
                models.add(model)
                others.update(self.images(model).tolist())
            queue += others - found
            found |= others
        return found

    def observed(self, image: int) -> np.ndarray:
        """Return the image's features that have a point."""
        assert image not in self.unloaded, "it would seem to have none"
        first = int(self.arrays.first[image])
        return first + np.flatnonzero(self.arrays.point[first : self.arrays.end[image]] >= 0)

    def correspondences(self, features: np.ndarray, points: np.ndarray | None = None) -> Correspondences:
        """Return the 2D-3D correspondences of one image's features with these points, or with their own."""
        a = self.arrays
        points = ids(a.point[features]) if points is None else points
        return Correspondences(features, points, a.xyz[points], a.xy[features], a.weight[features])

    def errors(self, features: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """Return the reprojection errors of such correspondences, in units of each feature's noise."""
        if not len(features):
            return np.zeros(0)
        image = self.arrays.image[features[0]]
        return self.correspondences(features, points).errors(self.arrays.pose[image], self.intrinsics(image))

    def bearings(self, features: np.ndarray) -> np.ndarray:
        """Return the unit rays (n, 3) of one image's features, in its camera's frame."""
        return bearings(self.intrinsics(self.arrays.image[features[0]]), self.arrays.xy[features])

    def points(self, images: Iterable[int] | np.ndarray) -> np.ndarray:
        return kernels.points_of(self.arrays, ids(images))

    def point_models(self, points: np.ndarray) -> np.ndarray:
        a = self.arrays
        if not len(a.image):  # the last image has been removed
            return np.full(len(points), -1)
        return np.where(a.length[points] > 0, a.model[a.image[a.head[points]]], -1)

    def covisible(self, image: int, stride: int = 1, min_length: int = 2) -> tuple[np.ndarray, np.ndarray]:
        """Return the keyframes that share points of `min_length` views with the image, and how many, most first.

        Only one point in `stride` is counted.
        """
        rows = kernels.covisible(self.arrays, image, stride, min_length)
        order = np.lexsort((rows[:, 0], -rows[:, 1]))
        return rows[order, 0], rows[order, 1]

    def centre(self, image: int) -> np.ndarray:
        return centres(self.arrays.pose[image])

    def velocity(self, image: int) -> np.ndarray:
        a = self.arrays
        return np.append(a.velocity[image, :3], a.scale[image] * a.velocity[image, 3:])

    def depth(self, image: int) -> float:
        """Return the median distance to the image's points: the unit in which lengths near it are judged."""
        xyz = self.arrays.xyz[self.arrays.point[self.observed(image)]]
        return float(np.median(np.linalg.norm(xyz - self.centre(image), axis=1))) if len(xyz) else 1.0

    def median_depth(self, images: np.ndarray) -> float:
        """Return the median `depth` of a few of these images, spread evenly over them."""
        return float(np.median([self.depth(int(image)) for image in images[:: -(-len(images) // _DEPTH_SAMPLES)]]))
