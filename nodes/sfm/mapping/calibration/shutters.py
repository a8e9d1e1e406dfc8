"""Keep each moving image's velocity and its features' skew up to date, for a camera that may have a rolling shutter."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import READOUT
from covimap.nodes.sfm.geometry.rolling_shutter import fill_from_cells, fit_velocity, pixel_velocities, row_phase
from covimap.nodes.sfm.geometry.transforms import centres, unit
from covimap.nodes.sfm.scene.calibration import ROLLING
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import PANORAMA
from covimap.protocol.tables import Photo
from covimap.protocol.world import to_enu

TrackVelocities = Callable[[int], np.ndarray | None]  # like `Frames.track_velocities`

_MIN_TRACKS = 12  # with a point: four times those that fix a velocity
_MIN_FRAMES = 4  # three turns, of which two may differ
_MORE_TURNING = 1.5  # growth by a factor bounds the tests to a logarithm
_MAX_GAP_S = 15.0  # between two photos of one flight line
_MIN_SPEED = 2.5  # metres a second; a slower camera without a gimbal is on foot, and stands still for each photo
_STRAIGHT_COSINE = np.cos(np.radians(20))


class _Exposure(NamedTuple):
    taken: float
    latitude: float
    longitude: float
    on_gimbal: bool


class Shutters:
    """A frame's velocity comes from its tracks into the frames beside it, and a photo's from its flight line."""

    def __init__(self, scene: Reconstruction) -> None:
        self.track_velocities: TrackVelocities = lambda image: None
        self._scene = scene
        self._exposures: dict[int, _Exposure] = scene.changes.memo()
        self._indices: dict[int, int] = scene.changes.memo()
        self._tested: dict[int, float] = {}  # by group of cameras, the most that its rate of turn varied in a test
        self._by_time: dict[int, list[tuple[float, int]]] = defaultdict(list)  # time and photo, by group of cameras

    def note(self, image: int, photo: Photo) -> None:
        """Take a frame's index, or a photo's time and position if it has both."""
        if photo.frame is not None:
            self._indices[image] = photo.frame.index
        elif photo.taken is not None and photo.gps is not None:
            if image not in self._exposures:
                insort(self._by_time[self._group(image)], (photo.taken, image))
            self._exposures[image] = _Exposure(photo.taken, *photo.gps[:2], photo.fix.gimbal is not None)

    def is_test_due(self, images: np.ndarray, *, grown: bool) -> bool:
        """Return whether these sorted images of one group are to be tested for a rolling shutter, and note that.

        A steady motion only shears the scene, so a readout time shows where the rate of turn changes. A stream is
        tested as it has `grown`, and wherever that rate varies much more than in any test so far.
        """
        known, group = self._scene.calibration(images[0]), self._group(images[0])
        if known.hints.readout_s is not None or known.camera.model == PANORAMA:
            return False
        if len(frames := [image for image in images.tolist() if image in self._indices]) < _MIN_FRAMES:
            return grown and images[0] in self._exposures
        rotations, steps = self._scene.arrays.pose[frames, :, :3], np.diff([self._indices[image] for image in frames])
        rates = (rotations[1:] @ rotations[:-1].swapaxes(1, 2) - np.eye(3)) / np.maximum(np.abs(steps), 1)[
            :, None, None
        ]
        variation, tested = float(np.linalg.norm(rates.std(axis=0))), self._tested.get(group, 0.0)
        if due := grown or (variation > _MORE_TURNING * tested and ROLLING not in known.extras):
            self._tested[group] = max(variation, tested)
        return due

    def anticipate(self, image: int) -> None:
        """Rectify a frame that has no pose yet by its tracks alone, if its shutter is known to roll."""
        scene, a = self._scene, self._scene.arrays
        if not scene.intrinsics(image)[READOUT] or (measured := self.track_velocities(image)) is None:
            return
        features = np.arange(a.first[image], a.end[image])
        known, size, xy = scene.are_tracked(image, features), a.size[a.camera[image]], scene.raw_xy(features)
        known[known] = valid = np.isfinite(measured[:, 0])
        if valid.any():
            moving = np.column_stack([fill_from_cells(xy, size, known, axis) for axis in measured[valid].T])
            scene.set_skew(image, moving * row_phase(xy, *size)[:, None])

    def rectify(self, images: Iterable[int] | np.ndarray, *, remeasure: bool = True) -> list[int]:
        """Update those of the images whose shutter is known to roll, and return them."""
        a, images = self._scene.arrays, np.fromiter(images, int)
        rolling = images[(a.intrinsics[a.camera[images], READOUT] != 0) & (a.model[images] >= 0)].tolist()
        self.update(rolling, remeasure=remeasure)
        return rolling

    def update(self, images: Iterable[int], *, remeasure: bool = True) -> None:
        """Measure the velocity of each of these registered images, or keep its last one, and set its features' skew."""
        scene, a = self._scene, self._scene.arrays
        for image in map(int, images):
            if scene.calibration(image).camera.model == PANORAMA:
                continue
            if remeasure and (velocity := self._measure(image)) is not None:
                scene.set_velocity(image, velocity)
            if a.velocity[image].any():
                features = np.arange(a.first[image], a.end[image])
                xyz = scene.bearings(features) * self._distances(image, features)[:, None]
                moving = pixel_velocities(scene.intrinsics(image), xyz, scene.velocity(image))
                scene.set_skew(image, moving * row_phase(scene.raw_xy(features), *a.size[a.camera[image]])[:, None])

    def _group(self, image: int) -> int:
        return int(self._scene.arrays.group[self._scene.arrays.camera[image]])

    def _measure(self, image: int) -> np.ndarray | None:
        scene, a = self._scene, self._scene.arrays
        if image in self._exposures:
            return self._flight_velocity(image)
        if not a.tracked[image] or (measured := self.track_velocities(image)) is None:
            return None
        points = a.point[scene.first_tracked(image) : scene.first_added(image)]
        if np.count_nonzero(known := (points >= 0) & np.isfinite(measured[:, 0])) < _MIN_TRACKS:
            return None
        xyz = a.xyz[points[known]] @ a.pose[image, :, :3].T + a.pose[image, :, 3]
        return fit_velocity(scene.intrinsics(image), xyz, measured[known])

    def _flight_velocity(self, image: int) -> np.ndarray | None:
        """Return the mean velocity over the straight part of the two legs before a photo and the two after it.

        Times are often whole seconds, so one leg is too short. A gimbal is taken to keep the camera from turning.
        """
        scene, order = self._scene, self._by_time[self._group(image)]
        row = bisect_left(order, (self._exposures[image].taken, image))
        near = [other for _, other in order[max(row - 2, 0) : row + 3] if other in self._exposures]
        near = [other for other in near if scene.model_of(other) == scene.model_of(image)]
        places, times = centres(scene.arrays.pose[near]), np.array([self._exposures[other].taken for other in near])
        legs, brief = unit(np.diff(places, axis=0)), np.diff(times) <= _MAX_GAP_S
        straight = (np.einsum("ni,ni->n", legs[:-1], legs[1:]) > _STRAIGHT_COSINE) & brief[:-1] & brief[1:]
        middles = [middle for middle in np.flatnonzero(straight) + 1 if abs(middle - near.index(image)) <= 1]
        if not middles:
            return None
        if len(middles) == 2 and middles[1] - middles[0] == 2:  # the photo is at a corner of two lines
            return None
        first, last = middles[0] - 1, middles[-1] + 1
        start, end = self._exposures[near[first]], self._exposures[near[last]]
        metres = np.linalg.norm(
            to_enu(np.array([[end.latitude, end.longitude, 0.0]]), (start.latitude, start.longitude, 0.0))
        )
        if (seconds := end.taken - start.taken) <= 0 or (metres < _MIN_SPEED * seconds and not start.on_gimbal):
            return None
        return np.append(np.zeros(3), scene.arrays.pose[image, :, :3] @ (places[first] - places[last]) / seconds)

    def _distances(self, image: int, features: np.ndarray) -> np.ndarray:
        """Return the distance (n,) of each feature's point, or else the harmonic mean of those around it."""
        a = self._scene.arrays
        points = a.point[features]
        if not (known := points >= 0).any():
            return np.ones(len(features))
        inverse = 1 / np.linalg.norm(a.xyz[points[known]] - self._scene.centre(image), axis=1)
        return 1 / fill_from_cells(a.xy[features], a.size[a.camera[image]], known, inverse)
