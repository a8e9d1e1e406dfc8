"""The scene graph: cameras, images, their features and their matches. `Reconstruction` adds the models."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np

from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.common.finite import require_finite
from covimap.nodes.sfm.geometry.cameras.layout import READOUT
from covimap.nodes.sfm.scene import kernels
from covimap.nodes.sfm.scene.arrays import (
    BY_CAMERA,
    BY_EDGE,
    BY_FEATURE,
    BY_IMAGE,
    STARTING_AT_NONE,
    Journal,
    empty_arrays,
)
from covimap.nodes.sfm.scene.calibration import own_params
from covimap.protocol.messages import Keypoints
from covimap.protocol.tables import Calibration

_LINKED_AT_ONCE = 128  # pairs, whose matches then fit the processor's cache


def ids(values: Iterable[int] | np.ndarray) -> np.ndarray:
    """Return the ids as int64, the one type that kernels are compiled for."""
    return np.array(values if isinstance(values, np.ndarray) else list(values), np.int64)


def blank_keypoints(count: int) -> Keypoints:
    return Keypoints(np.zeros((count, 2), np.float32), np.ones(count, np.float32), np.zeros((count, 3), np.uint8))


class SceneGraph:
    """The mapper's input. `arrays` is replaced when one grows, so do not keep it across a call that adds anything.

    An `unloaded` image has its camera and its pose, but its features, pairs and observations are only in the store.
    The `loader` brings in whole connected components, so all that a loaded image leads to is loaded too.
    """

    def __init__(self) -> None:
        self.arrays = empty_arrays()
        self.pairs: dict[int, dict[int, slice]] = {}  # the edges of a pair, by both its images; a key for each image
        self.withheld: dict[int, dict[int, np.ndarray]] = {}  # false pairs by both images: rows (n, 2), its own first
        self.calibrations: list[Calibration] = []  # by camera; `arrays.intrinsics` holds the current parameters
        self.groups: dict[str, int] = {}  # the first camera of each, by its name
        self.added: Counter[int] = Counter()  # by image: so many features follow its tracked ones
        self.moving: dict[int, np.ndarray] = {}  # by image, the rows of its features that lie on something that moves
        self.rectified_for: dict[int, float] = {}  # by image with a skew: the readout time that its pixels allow for
        self.unloaded: set[int] = set()
        self.loader: Callable[[set[int]], None] | None = None
        self._size_shares: dict[int, float] = {}  # by a number of pixels, the share of the images that have it
        self._features = 0
        self._edges = 0
        self._unused = 0  # features that no image has any more

    def _grow(self, names: tuple[str, ...], rows: int) -> None:
        """Grow one array at a time, so that few exist twice. Rows take no memory until they are written."""
        if rows <= len(getattr(self.arrays, names[0])):
            return
        for name in names:
            longer = grown(
                getattr(self.arrays, name), rows, -1 if name in STARTING_AT_NONE else 0, sparse=name == "skew"
            )
            self.arrays = self.arrays._replace(**dict[str, Any]({name: longer}))
        a = self.arrays
        lengths = len(a.pose), len(a.pose), len(a.xyz)
        journal = (np.pad(flags, (0, length - len(flags))) for flags, length in zip(a.journal, lengths, strict=True))
        self.arrays = a._replace(journal=Journal(*journal))

    def reserve_features(self, extra: int) -> None:
        self._grow(BY_FEATURE, self._features + extra)

    def add_camera(self, calibration: Calibration, intrinsics: np.ndarray) -> int:
        require_finite(intrinsics)
        self.calibrations.append(calibration)
        camera = len(self.calibrations) - 1
        self._grow(BY_CAMERA, camera + 1)
        self.arrays.group[camera] = self.groups.setdefault(calibration.group, camera)
        self.set_camera(camera, calibration, intrinsics)
        return camera

    def set_camera(self, camera: int, calibration: Calibration, intrinsics: np.ndarray) -> None:
        require_finite(intrinsics)
        self.calibrations[camera] = calibration
        self.arrays.intrinsics[camera], self.arrays.size[camera] = intrinsics, (calibration.width, calibration.height)
        self.arrays.own[camera] = own_params(calibration)

    def assign_camera(self, image: int, camera: int) -> None:
        self.arrays.camera[image] = camera
        self.arrays.journal.placements[image] = True

    def add_image(self, image: int, camera: int, keypoints: Keypoints | None, tracked: int = 0) -> None:
        """Add an image whose `keypoints` are in the camera's pixels, and end with `tracked` points of a video.

        Without keypoints it is unloaded.
        """
        self._grow(BY_IMAGE, image + 1)
        self.arrays.tracked[image] = tracked
        self.assign_camera(image, camera)
        self.pairs[image] = {}
        self._size_shares.clear()
        self.unloaded.add(image)
        if keypoints is not None:
            self.load_features(image, keypoints)

    def load_features(self, image: int, keypoints: Keypoints, added: int = 0) -> None:
        """Give an unloaded image its features, of which the last were `added` by re-matching."""
        self.unloaded.remove(image)
        self.arrays.first[image] = self._features
        self._append(image, keypoints)
        if added:
            self.added[image] = added

    def _append(self, image: int, keypoints: Keypoints) -> None:
        """Put features at the end of the arrays, where the image's others are."""
        self.reserve_features(len(keypoints.xy))
        a, rows = self.arrays, slice(self._features, self._features + len(keypoints.xy))
        a.xy[rows], a.weight[rows], a.colour[rows] = keypoints.xy, 1 / keypoints.noise, keypoints.colours
        a.image[rows], a.point[rows], a.sibling[rows], a.edge[rows] = image, -1, -1, -1
        a.end[image] = self._features = rows.stop

    def require(self, images: Iterable[int]) -> None:
        """Load the images that are unloaded. That counts as input, so no checkpoint may be open."""
        if self.loader and self.unloaded and (missing := self.unloaded.intersection(images)):
            self.loader(missing)

    def unload(self, images: Collection[int]) -> None:
        """Give up the features and pairs of whole connected components, as they are stored."""
        a, count = self.arrays, 0
        for image in images:
            self.pairs[image] = {}
            for by_image in (self.withheld, self.added, self.rectified_for):
                by_image.pop(image, None)
            if a.end[image] == self._features and not a.skew[a.first[image] : a.end[image]].any():
                self._features = int(a.first[image])
            else:
                count += int(a.end[image] - a.first[image])
            a.first[image] = a.end[image] = 0
        self.unloaded.update(images)
        self._abandon(count)

    @property
    def loaded_features(self) -> int:
        return self._features - self._unused

    def share_with_size(self, pixels: int) -> float:
        """Return the share of the images that have so many pixels."""
        if pixels not in self._size_shares:
            a = self.arrays
            self._size_shares[pixels] = float((a.size[:, 0] * a.size[:, 1] == pixels)[a.camera[a.camera >= 0]].mean())
        return self._size_shares[pixels]

    def add_features(self, image: int, keypoints: Keypoints) -> None:
        """Append features to an image. All its features move to the end of the arrays, and so get new ids."""
        old = np.arange(self.arrays.first[image], self.arrays.end[image])
        self.reserve_features(len(old) + len(keypoints.xy))
        first, self._features = self._features, self._features + len(old)
        a, shift = self.arrays, first - int(self.arrays.first[image])

        def renumber(links: np.ndarray, rows: np.ndarray) -> None:
            rows = rows[(links[rows] >= a.first[image]) & (links[rows] < a.end[image])]
            links[rows] += shift

        for edges in self.pairs[image].values():
            renumber(a.target, np.arange(edges.start, edges.stop))
        points = a.point[old][a.point[old] >= 0]
        renumber(a.sibling, self.tracks_of(points))
        renumber(a.head, points)
        for name in BY_FEATURE:
            getattr(a, name)[old + shift] = getattr(a, name)[old]
        a.point[old] = a.sibling[old] = a.edge[old] = -1
        a.first[image] = first
        self._append(image, keypoints)
        self.added[image] += len(keypoints.xy)
        self._abandon(len(old))

    def set_skew(self, image: int, skew: np.ndarray) -> None:
        """Set the skew (n, 2) of an image's features, and move them to where a global shutter would have seen them."""
        require_finite(skew)
        a, rows = self.arrays, slice(self.arrays.first[image], self.arrays.end[image])
        before, readout = self.rectified_for.get(image, 0.0), float(self.intrinsics(image)[READOUT])
        if before or readout:
            a.xy[rows] += before * a.skew[rows] - readout * skew
            a.journal.observations[image] = True
        a.skew[rows], self.rectified_for[image] = skew, readout

    def follow_readouts(self) -> None:
        """Rectify the features again of each image whose camera's readout time has changed."""
        a = self.arrays
        for image, readout in self.rectified_for.items():
            if readout != a.intrinsics[a.camera[image], READOUT]:
                self.set_skew(image, a.skew[a.first[image] : a.end[image]])

    def raw_xy(self, features: np.ndarray) -> np.ndarray:
        """Return the pixels (n, 2) at which features were detected."""
        a = self.arrays
        return (
            a.xy[features]
            + a.intrinsics[a.camera[a.image[features]], READOUT, None].astype(np.float32) * a.skew[features]
        )

    def remove_image(self, image: int) -> None:
        a = self.arrays
        for other, edges in self.pairs.pop(image).items():
            kernels.unlink_matches(a, edges.start, edges.stop)
            del self.pairs[other][image]
        for other in list(self.withheld.get(image, ())):
            self._release(image, other)
        self.assign_camera(image, -1)
        self._size_shares.clear()
        count = int(a.end[image] - a.first[image])
        a.end[image], a.tracked[image] = a.first[image], 0
        del self.added[image]
        self.rectified_for.pop(image, None)
        self.moving.pop(image, None)
        self._abandon(count)

    def _abandon(self, features: int) -> None:
        self._unused += features
        if 2 * self._unused > self._features:
            self._compact()

    def _compact(self) -> None:
        """Close the gaps that removed and unloaded images left among features and edges."""
        a, images = self.arrays, ids(image for image in self.pairs if image not in self.unloaded)
        pairs = {}
        for edges in (edges for i in self.pairs for j, edges in self.pairs[i].items() if j < i):
            features = a.target[edges].reshape(-1, 2)
            first, second = a.image[features[0]].tolist()
            pairs[first, second] = features - a.first[[first, second]]
        kept = self.features(images)
        renumbered = np.full(self._features + 1, -1, np.int32)  # the last stands for "none"
        renumbered[kept] = np.arange(len(kept))
        counts = a.end[images] - a.first[images]
        a.end[images] = np.cumsum(counts)
        a.first[images] = a.end[images] - counts
        a.head[:] = renumbered[a.head]
        compacted = {name: getattr(a, name)[kept] for name in BY_FEATURE}
        compacted |= {name: np.empty(sum(rows.size for rows in pairs.values()), np.int32) for name in BY_EDGE}
        self.arrays = a = a._replace(**compacted)
        a.sibling[:], a.edge[:] = renumbered[a.sibling], -1
        self._features, self._edges, self._unused = len(kept), 0, 0
        self._link(pairs)

    def add_pair(self, first: int, second: int, matches: np.ndarray) -> None:
        """Add a verified pair, unless it is known or withheld. `matches` (n, 2) are rows of each image's features."""
        self.add_pairs([(first, second, matches)])

    def add_pairs(self, pairs: Iterable[tuple[int, int, np.ndarray]]) -> None:
        """Add each as `add_pair` would. Many are linked in one call of the kernel."""
        new: dict[tuple[int, int], np.ndarray] = {}
        for first, second, matches in pairs:
            if first in self.moving or second in self.moving:
                matches = matches[~self.are_moving(first, second, matches)]
            known = second in self.pairs[first] or second in self.withheld.get(first, ()) or (second, first) in new
            if len(matches) and not known:
                new.setdefault((first, second), matches)
        self._link(new)

    def mark_moving(self, features: np.ndarray) -> None:
        """Note that features lie on something that moves. A pair that is added from now on leaves their matches out."""
        a = self.arrays
        for image in np.unique(a.image[features]).tolist():
            rows = features[a.image[features] == image] - a.first[image]
            self.moving[image] = np.union1d(rows, self.moving.get(image, rows)).astype(np.int32)
            a.journal.placements[image] = True

    def are_moving(self, first: int, second: int, matches: np.ndarray) -> np.ndarray:
        """Return whether each match (n, 2), as rows of the two images' features, has an end that is marked so."""
        return np.isin(matches[:, 0], self.moving.get(first, ())) | np.isin(matches[:, 1], self.moving.get(second, ()))

    def match_rows(self, first: int, second: int) -> np.ndarray:
        """Return a pair's matches (n, 2) as rows of each image's features."""
        return np.column_stack(self.matches(first, second)) - self.arrays.first[[first, second]]

    def replace_pair(self, first: int, second: int, matches: np.ndarray) -> None:
        """Replace a pair's matches. The tracks built from the old ones stay, and a withheld pair stays withheld."""
        if second in self.pairs[first]:
            self.withhold_pair(first, second)
            self._release(first, second)
        self.add_pair(first, second, matches)

    def withhold_pair(self, first: int, second: int) -> None:
        """Exclude a pair's matches from further use. The tracks that were built from them stay."""
        rows = self.match_rows(first, second)
        edges = self.pairs[first].pop(second)
        del self.pairs[second][first]
        kernels.unlink_matches(self.arrays, edges.start, edges.stop)
        self.withheld.setdefault(first, {})[second] = rows = rows.astype(np.int32)
        self.withheld.setdefault(second, {})[first] = rows[:, ::-1]

    def withheld_pairs(self) -> set[tuple[int, int]]:
        """Return each withheld pair once, with its later image first."""
        return {(image, other) for image, others in self.withheld.items() for other in others if other < image}

    def restore_pair(self, first: int, second: int) -> None:
        self.add_pair(first, second, self._release(first, second))

    def _release(self, first: int, second: int) -> np.ndarray:
        rows = self.withheld[first][second]
        for image, other in ((first, second), (second, first)):
            del self.withheld[image][other]
            if not self.withheld[image]:
                del self.withheld[image]
        return rows

    def _link(self, pairs: dict[tuple[int, int], np.ndarray]) -> None:
        """Store the matches (n, 2) of new pairs, which are rows of each image's features, as edges."""
        self._grow(BY_EDGE, self._edges + sum(rows.size for rows in pairs.values()))
        remaining = iter(pairs)
        while batch := list(islice(remaining, _LINKED_AT_ONCE)):
            a, rows, images = self.arrays, [pairs[pair] for pair in batch], np.array(batch)
            counts = [len(matches) for matches in rows]
            features = np.repeat(ids(a.first[images]), counts, axis=0) + np.concatenate(rows)
            if (features >= np.repeat(a.end[images], counts, axis=0)).any():  # a kernel checks no bounds
                raise IndexError("a match names a feature that its image lacks")
            kernels.link_matches(a, self._edges, features)
            for (first, second), count in zip(batch, counts, strict=True):
                self.pairs[first][second] = self.pairs[second][first] = slice(self._edges, self._edges + 2 * count)
                self._edges += 2 * count

    def features(self, images: np.ndarray) -> np.ndarray:
        return np.concatenate([np.arange(0), *map(np.arange, self.arrays.first[images], self.arrays.end[images])])

    def tracks_of(self, points: np.ndarray) -> np.ndarray:
        """Return all the features that observe these points."""
        found = [self.arrays.head[points]]
        while len(found[-1]):
            found.append((later := self.arrays.sibling[found[-1]])[later >= 0])
        return ids(np.concatenate(found))

    def first_tracked(self, image: int) -> int:
        return self.first_added(image) - int(self.arrays.tracked[image])

    def first_added(self, image: int) -> int:
        return int(self.arrays.end[image]) - self.added[image]

    def are_tracked(self, image: int, features: np.ndarray) -> np.ndarray:
        return (features >= self.first_tracked(image)) & (features < self.first_added(image))

    def matches(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ids of a pair's matched features, in `first` and in `second`."""
        f, g = self.arrays.target[self.pairs[first][second]].reshape(-1, 2).T
        return (ids(f), ids(g)) if self.arrays.image[f[0]] == first else (ids(g), ids(f))

    def is_tracked(self, first: int, second: int) -> bool:
        """Return whether points were tracked from one frame of a pair to the other. Such matches come last."""
        feature = self.arrays.target[self.pairs[first][second].stop - 1]
        return bool(self.are_tracked(int(self.arrays.image[feature]), feature))

    def inlier_count(self, first: int, second: int) -> int:
        """Return the number of a pair's verified matches."""
        edges = self.pairs[first][second]
        return (edges.stop - edges.start) // 2

    def intrinsics(self, image: int) -> np.ndarray:
        return self.arrays.intrinsics[self.arrays.camera[image]]

    def calibration(self, image: int) -> Calibration:
        return self.calibrations[self.arrays.camera[image]]
