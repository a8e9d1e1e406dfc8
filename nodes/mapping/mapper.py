"""The incremental mapper: images and verified pairs in, models out."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from covimap.nodes.mapping.adjustment.refinement import images_within, refine, region_to_refine
from covimap.nodes.mapping.adjustment.whole import GlobalAdjuster
from covimap.nodes.mapping.adjustment.window import adjust_window, window_around
from covimap.nodes.mapping.loops.reconciler import Reconciler
from covimap.nodes.mapping.map.keyframes import assign_level, demote_if_redundant
from covimap.nodes.mapping.map.lens import FOCAL
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.map.triangulation import triangulate
from covimap.nodes.mapping.options import MappingOptions
from covimap.nodes.mapping.registration.cameras import camera_for
from covimap.nodes.mapping.registration.locate import correspondences, locate_by_best_partner, register
from covimap.nodes.mapping.registration.start import shows_depth, start_model, witnesses
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.messages import Keypoints
from covimap.protocol.tables import Obstacle, Photo

_START_PARTNERS = 4
_RETRY_GROWTH = 1.1  # of the correspondences, before a failed image is worth another try
_SETTLE_ROUNDS = 3
_REFUTED_FOCAL = 0.2  # a change of this much, in log scale
_MAX_REBUILDS = 3  # for one image, so that two models that disagree on a camera cannot take turns for ever


class Mapper:
    """Call `add_image` and `add_pairs` as input arrives, `advance` after them, and `settle` when it pauses.

    While input flows the mapper takes only sure steps. `events` counts loops closed and merges.
    """

    def __init__(self, options: MappingOptions, scene: Scene | None = None) -> None:
        self.options = options
        self.scene = scene or Scene()
        self.events: Counter[str] = Counter()
        self.adjuster = GlobalAdjuster(self.scene, options)
        self._reconciler = Reconciler(self.scene, self.adjuster, options, self.events)
        self._hopeful: set[int] = set()  # waiting images near which something has changed
        self._unchecked: set[int] = set()  # registered images with pairs that the map does not reflect yet
        self._starters: set[int] = set()  # waiting images with new pairs
        self._failed_with: dict[tuple[int, bool], int] = {}  # correspondences, by image and whether it had to be sure
        self._failed_starts: dict[tuple[int, int, bool], list[int]] = {}  # the witnesses that there were
        self._shows_depth: dict[tuple[int, int], bool] = {}
        self._rebuilds: Counter[int] = Counter()

    def add_image(self, image: int, photo: Photo, keypoints: Keypoints, camera: int | None = None) -> None:
        if camera is None:
            camera = camera_for(self.scene, photo, self.options.cameras)
        xy = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns)
        self.scene.add_image(image, camera, xy, keypoints.noise, keypoints.colours)
        if len(xy) < self.options.registration.start_min_points:
            self.scene.obstacles[image] = "few_features"

    def add_pairs(self, pairs: Iterable[tuple[int, int, np.ndarray]]) -> None:
        for first, second, matches in pairs:
            self.scene.add_pair(first, second, matches)
            waiting = {first, second} & self.scene.obstacles.keys()
            self._hopeful |= waiting
            self._starters |= waiting
            if not waiting:
                self._unchecked.add(first)
            for image in waiting:
                if self.scene.obstacles[image] == "no_matches":
                    self.scene.obstacles[image] = "weak_pair"

    def remove_image(self, image: int) -> None:
        neighbours = self.scene.partners(image)
        self.scene.remove_image(image)
        for pending in (self._hopeful, self._unchecked, self._starters):
            pending.discard(image)
        self._reconciler.forget(image)
        self._rebuilds.pop(image, None)
        self.scene.unrefined.discard(image)
        self._failed_with = {key: count for key, count in self._failed_with.items() if key[0] != image}
        self._failed_starts = {key: thirds for key, thirds in self._failed_starts.items() if image not in key[:2]}
        for other in neighbours:
            self._shows_depth.pop((min(image, other), max(image, other)), None)
        self._drop_unsupported(neighbours)

    def advance(self) -> None:
        """Take every sure step that the input so far allows."""
        self.adjuster.note_arrival()
        self._advance(sure=True)

    def _advance(self, *, sure: bool) -> None:
        while True:
            if self._unchecked:
                self._check(self._unchecked.pop(), sure=sure)
            elif not (self._register_next(sure=sure) or self._start(sure=sure)):
                return

    def settle(self) -> None:
        for _ in self.settling():
            self.adjuster.collect(wait=True)

    def settling(self) -> Iterator[None]:
        """Take the less sure steps too, and refine every model that changed. Yields while the adjuster is busy."""
        scene, known = self.scene, max(self.scene.pairs, default=-1) + 1
        while self.adjuster.busy:
            yield
        self._unchecked |= self._reconciler.unresolved()
        for _ in range(_SETTLE_ROUNDS):
            self.take_chances()
            changed = [model for model, state in scene.models.items() if not state.refined]
            for model in changed:
                before, region = scene.images(model), region_to_refine(scene, model, self.options)
                scene.unrefined.difference_update(before.tolist())
                yield from refine(scene, model, region, self.adjuster, self.options)
                if model in scene.models:
                    refined = images_within(scene, model, region)
                    scene.models[model].refined = np.array_equal(before, scene.images(model))
                    scene.posed |= set(refined.tolist())
                    self._drop_unsupported(refined)
            if not changed:
                break
            self._failed_with.clear()
        scene.settled = known

    def take_chances(self) -> None:
        """Take the less sure steps for every image that waits."""
        self._hopeful |= self.scene.obstacles.keys()
        self._starters |= self.scene.obstacles.keys()
        self._advance(sure=False)

    def _register_next(self, *, sure: bool) -> bool:
        """Register the waiting image that sees most of the map."""
        scene = self.scene
        self._hopeful &= scene.obstacles.keys()
        found = {image: correspondences(scene, image) for image in sorted(self._hopeful)}
        counts = {image: max((len(f) for f, _ in by_model.values()), default=0) for image, by_model in found.items()}
        for image in sorted(found, key=lambda image: -counts[image]):
            if counts[image] > _RETRY_GROWTH * self._failed_with.get((image, sure), 0):
                if self._try_register(image, found[image], sure=sure):
                    return True
                self._failed_with[image, sure] = counts[image]
            self._hopeful.discard(image)
        return False

    def _try_register(self, image: int, by_model: dict[int, tuple[np.ndarray, np.ndarray]], *, sure: bool) -> bool:
        scene, options = self.scene, self.options.registration
        scene.obstacles[image] = "few_points"
        for model, (features, points) in by_model.items():
            # Tracks come from the frame before, so no better neighbour can be on its way.
            tracked = features >= scene.a.end[image] - len(scene.tracks.get(image, ()))
            needed = options.sure_inliers if sure and not tracked.any() else options.min_inliers
            if len(features) < needed:
                continue
            location = locate_by_best_partner(scene, image, features, points, options)
            if location is None:
                scene.obstacles[image] = "no_pose"
            elif len(location.inliers) >= needed:
                register(scene, image, model, location, features, points)
                self._grow_around(image, sure=sure)
                return True
        return False

    def _grow_around(self, image: int, *, sure: bool) -> None:
        scene, options = self.scene, self.options
        assign_level(scene, image, options.keyframes)
        triangulate(scene, [image], options.triangulation)
        if not demote_if_redundant(scene, image, options.keyframes):
            window = window_around(scene, image, options.adjustment.window_images)
            adjust_window(scene, window, options)
            triangulate(scene, [image], options.triangulation)
            for other in window[1:]:
                demote_if_redundant(scene, int(other), options.keyframes)
        self._wake_neighbours([image])
        self._reconcile(image, sure=sure)

    def _check(self, image: int, *, sure: bool) -> None:
        if self.scene.a.model[image] >= 0:
            triangulate(self.scene, [image], self.options.triangulation)
            self._reconcile(image, sure=sure)

    def _reconcile(self, image: int, *, sure: bool) -> None:
        if moved := self._reconciler.reconcile(image, sure=sure):
            self._unchecked |= {other for other in moved if other not in self.scene.obstacles}
            self._hopeful |= set(moved)
            self.scene.unrefined |= set(moved)
            self._wake_neighbours(moved)
            self._failed_with.clear()
        if self.scene.model_of(image) >= 0:
            focal = self.scene.lens(image)[FOCAL]
            self.adjuster.note_change(image)
            if abs(np.log(self.scene.lens(image)[FOCAL] / focal)) > _REFUTED_FOCAL:
                self._rebuild_around(image)

    def _rebuild_around(self, image: int) -> None:
        """Start the camera's small, unsettled models afresh: a wrong EXIF focal length bends them past adjusting."""
        scene, camera = self.scene, int(self.scene.a.camera[image])
        if (calibration := scene.calibrations[camera]).source != "exif":
            return
        scene.calibrations[camera] = replace(calibration, prior_focal_px=float(scene.lens(image)[FOCAL]))
        for model in self.adjuster.small_models(scene.a.camera[[image]]):
            images = scene.images(model).tolist()
            if images[0] < scene.settled or scene.tracks.keys() & images:
                continue
            self._rebuilds.update(images)
            if max(self._rebuilds[other] for other in images) <= _MAX_REBUILDS:
                scene.dissolve(model)
                self._hopeful.update(images)
                self._starters.update(images)
                self._failed_with.clear()
                self._failed_starts.clear()

    def _wake_neighbours(self, images: Iterable[int]) -> None:
        for image in images:
            self._hopeful |= self.scene.pairs[image].keys() & self.scene.obstacles.keys()

    def _start(self, *, sure: bool) -> bool:
        """Start a model from the strongest pair of waiting images that allows it."""
        scene, limits = self.scene, self.options.registration
        starters = self._starters & scene.obstacles.keys()
        partners = {
            i: [j for j in scene.partners(i, -1) if scene.strength(i, j) >= limits.start_min_points] for i in starters
        }
        # The strongest pairs, and the widest: in a video the strongest have no parallax.
        pairs = {(min(i, j), max(i, j)) for i, js in partners.items() for j in js[:_START_PARTNERS] + js[-2:]}
        pairs = {pair for pair in pairs if self._shows_depth.get(pair, True)}
        for strict in (True,) if sure else (True, False):
            needed = limits.start_sure_points if strict else limits.start_min_points
            for first, second in sorted(pairs, key=lambda pair: (-scene.strength(*pair), pair)):
                thirds = witnesses(scene, first, second)
                failed = self._failed_starts.get((first, second, strict)) == thirds
                if failed or scene.strength(first, second) < needed or (strict and not thirds):
                    continue
                obstacle = self._try_start(first, second, sure=strict)
                if not obstacle:
                    images = scene.images(scene.model_of(first)).tolist()
                    self._unchecked |= set(images)
                    self._wake_neighbours(images)
                    return True
                self._failed_starts[first, second, strict] = thirds
                scene.obstacles[first] = scene.obstacles[second] = obstacle
        self._starters.clear()
        return False

    def _try_start(self, first: int, second: int, *, sure: bool) -> Obstacle:
        if (first, second) not in self._shows_depth:
            self._shows_depth[first, second] = shows_depth(self.scene, first, second, self.options)
        if not self._shows_depth[first, second]:
            return "no_parallax"
        return start_model(self.scene, first, second, self.options, sure=sure)

    def _drop_unsupported(self, images: Iterable[int]) -> None:
        """A pose that too few points hold up any more is not a measurement."""
        for image in map(int, images):
            if (
                self.scene.a.model[image] >= 0
                and len(self.scene.observed(image)) < self.options.registration.min_inliers
            ):
                self.scene.unregister(image)
