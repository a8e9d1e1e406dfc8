"""One model with all that speaks for or against it, as arrays. Pixels and poses are in the sensor's frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common import crowds
from covimap.nodes.sfm.diagnostics.pairs import SampledMatches
from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.quality import Finding, Verdict
from covimap.protocol.tables import Calibration, Photo

_ALWAYS_SOLVED = 40  # images
_MANY_SHARE, _MANY = 0.15, 50  # images
NAMED = 500  # images of a finding


class Outsider(NamedTuple):
    """An image outside the model, with the most `matches` that it has with any one of the model's.

    `obstacle` says why it has no pose, and is empty if it has one in another model. It is `explained` if geometry has
    shown that it does not belong: it fits the model flipped, or those matches were withheld as a twin's.
    """

    name: str
    matches: int
    obstacle: str
    explained: bool = False

    @classmethod
    def of(cls, name: str, matches: int, withheld: bool, obstacle: str, fits_flipped: bool) -> "Outsider":
        """Describe an image by its best pair. An older release's untested `mirrored` does not explain it."""
        explained = fits_flipped or (withheld and obstacle != "mirrored")
        return cls(name, matches, obstacle, explained or obstacle in ("impossible_lens", "ambiguous"))


class Described(NamedTuple):
    """All that was extracted from an image: pixels (n, 2) and descriptors (n, d)."""

    xy: np.ndarray
    descriptors: np.ndarray


@dataclass(frozen=True)
class Submap:
    """Its photos and described frames are rows, in their order of arrival. `camera` gives a row of `calibrations`."""

    model: int
    ids: np.ndarray
    photos: list[Photo]
    pose: np.ndarray
    keyframe: np.ndarray
    camera: np.ndarray
    calibrations: list[Calibration]
    intrinsics: np.ndarray
    xyz: np.ndarray
    observations: TrackObservations
    feature: np.ndarray  # by observation, its row among the image's described features and then its tracked points
    pairs: SampledMatches
    outsiders: list[Outsider]
    described: Callable[[int], Described]  # by row; read on demand, since descriptors are large
    fit_flipped: tuple[int, ...] = ()  # the rows that the mapper found to fit a model better mirrored
    moving: np.ndarray | None = None  # by image, how many of its features the mapper left out, since they move

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def centres(self) -> np.ndarray:
        return centres(self.pose)

    @cached_property
    def point(self) -> np.ndarray:
        """By observation."""
        return self.observations.points

    @cached_property
    def seen(self) -> np.ndarray:
        """By image, how many points."""
        return np.bincount(self.observations.image, minlength=len(self))

    @cached_property
    def _by_image(self) -> list[np.ndarray]:
        keys = self.observations.image.astype(np.uint16 if len(self) <= 2**16 else np.int32)  # short ones sort faster
        return np.split(np.argsort(keys, kind="stable"), np.cumsum(self.seen)[:-1])

    def observed(self, row: int) -> np.ndarray:
        """An image's observations."""
        return self._by_image[row]

    @cached_property
    def solved(self) -> np.ndarray:
        """By image, whether it is taken into linear systems: the keyframes, or all if the rest are few."""
        few = len(self) <= max(2 * self.keyframe.sum(), _ALWAYS_SOLVED) or self.keyframe.sum() < 2
        return self.keyframe | few

    @cached_property
    def size(self) -> np.ndarray:
        """By image, its width and height."""
        return np.array([(known.width, known.height) for known in self.calibrations], float)[self.camera]

    @cached_property
    def group(self) -> np.ndarray:
        """By image, the number of the group that it is calibrated with. The most used is first."""
        names = np.array([known.group for known in self.calibrations])[self.camera]
        _, group, counts = np.unique(names, return_inverse=True, return_counts=True)
        return np.argsort(np.argsort(-counts, kind="stable"))[group]

    @cached_property
    def stream(self) -> np.ndarray:
        """By image; 0 for a photo."""
        return np.array([photo.frame.stream if photo.frame else 0 for photo in self.photos])

    @cached_property
    def depth(self) -> np.ndarray:
        """By image, the geometric mean of the distances to its points."""
        rows = slice(None, None, 1 + len(self.point) // (100 * len(self)))
        image = self.observations.image[rows]
        logs = np.log(np.linalg.norm(self.xyz[self.point[rows]] - self.centres[image], axis=1) + 1e-30)
        counts = np.bincount(image, minlength=len(self))
        usual = logs.mean() if len(logs) else 0.0
        return np.exp(np.where(counts > 0, np.bincount(image, logs, len(self)) / np.maximum(counts, 1), usual))

    def images_of(self, pairs: np.ndarray | list[int]) -> np.ndarray:
        """Their rows, in their order, each once."""
        return np.array(list(dict.fromkeys(self.pairs.images[pairs].ravel().tolist())))

    def against_best(self, values: np.ndarray, worth: np.ndarray) -> np.ndarray:
        """By pair, its value over the most that any pair of its poorer image is `worth`."""
        best = np.ones(len(self))
        np.maximum.at(best, self.pairs.images, np.repeat(worth[:, None], 2, axis=1))
        return values / best[self.pairs.images].min(axis=1)

    @cached_property
    def is_crowd(self) -> bool:
        cameras = self.camera[self.stream == 0].tolist()
        return crowds.is_crowd(((camera, self.calibrations[camera].group) for camera in cameras), len(self))

    def severity_of(self, rows: np.ndarray) -> Verdict:
        """Return a remark for a fault of a few images. A crowd always has such photos, and is judged by its body."""
        return "good" if self.is_crowd and len(rows) < len(self) / 2 else self.severity_of_part(rows)

    def severity_of_part(self, rows: np.ndarray) -> Verdict:
        """Return a remark for a fault that moves only a small part of the model."""
        return "doubtful" if len(rows) >= min(_MANY_SHARE * len(self), _MANY) else "good"

    def finding(self, code: str, severity: Verdict, message: str, rows: np.ndarray) -> Finding:
        return Finding(code, message, [self.photos[row].name for row in rows[:NAMED]], severity)


def mean_by(rows: np.ndarray, values: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean (count,) of the values of each row, or 0 if it has none."""
    total = np.bincount(rows, values if weights is None else weights * values, count)
    return total / np.maximum(np.bincount(rows, weights, count), 1e-30)


def worst_first(score: np.ndarray, limit: float) -> np.ndarray:
    """The rows whose score is over the limit."""
    rows = np.flatnonzero(score > limit)
    return rows[np.argsort(-score[rows], kind="stable")]
