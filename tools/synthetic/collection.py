"""A collection of bare features, like one of strangers' photos from the Internet."""

import numpy as np

from covimap.protocol.features import concatenate, take
from covimap.protocol.messages import Features, Keypoints
from covimap.protocol.tables import Photo
from covimap.tools.synthetic.features import Conditions, World
from covimap.tools.synthetic.paths import street, survey

FEATURES = 4096
_UNMATCHED_SHARE, _LARGE_SHARE = 1 / 2, 3 / 8
_SMALL_SIZES = 4, 13  # from and below
_SIZES = (1024, 768), (1024, 683), (1000, 750), (800, 600), (1024, 576), (900, 675)
_ZOOMS = 1.0, 1.5
_SEEN = Conditions(1024, 768, 700, landmarks_in_view=1500, depths=(7, 14), max_turn_deg=45, detected_share=0.6)
_STEP_M = 2.0


class Collection:
    """Half of the photos show nothing that another does. Three eighths show one large scene, and the rest small ones.

    Each has a size and a focal length of its own and no EXIF, and most of its features are clutter. The scenes come
    mixed, each in the order of its path. The last photo is of the large one.
    """

    def __init__(self, count: int, seed: int = 0) -> None:
        self._seed, random = seed, np.random.default_rng(seed)
        self.large = World(survey(large := int(_LARGE_SHARE * count), _STEP_M), _SEEN, seed)
        self._worlds, scene = [self.large], [0] * (large - 1)
        while len(scene) < (1 - _UNMATCHED_SHARE) * count:
            path = street(int(random.integers(*_SMALL_SIZES)), _STEP_M / 2)
            scene += [len(self._worlds)] * len(path)
            self._worlds.append(World(path, _SEEN, seed + len(self._worlds), self.large.words))
        self.scene = np.append(random.permutation(scene + [-1] * (count - 1 - len(scene))), 0)  # by photo; -1 for none
        self.view = np.zeros(count, int)  # by photo, its place on its scene's path
        for number in range(len(self._worlds)):
            self.view[self.scene == number] = range(np.count_nonzero(self.scene == number))
        self._size = np.array(_SIZES)[random.integers(len(_SIZES), size=count)]
        self._zoom = random.uniform(*_ZOOMS, count) * self._size[:, 0] / _SEEN.width

    @property
    def small_scenes(self) -> int:
        return len(self._worlds) - 1

    def photo(self, image: int) -> Photo:
        return Photo(f"{image:06d}.jpg", f"{image:064x}", *self._size[image].tolist())

    def features(self, image: int) -> Features:
        random, size = np.random.default_rng([self._seed, 1, image]), self._size[image]
        words = self.large.words.astype(np.uint8)
        descriptors = words[random.integers(len(words), size=FEATURES)]
        descriptors += random.integers(0, 76, descriptors.shape, np.uint8)
        xy = (random.random((FEATURES, 2)) * size).astype(np.float32)
        keypoints = Keypoints(xy, np.ones(FEATURES, np.float32), descriptors[:, :3].copy())
        if self.scene[image] >= 0:
            seen = self._worlds[self.scene[image]].features(int(self.view[image]))
            xy = seen.keypoints.xy
            xy[:] = (xy - (_SEEN.width / 2, _SEEN.height / 2)) * self._zoom[image] + size / 2
            inside = ((xy > 0) & (xy < size)).all(axis=1)
            keypoints = concatenate(take(seen.keypoints, inside), keypoints)
            descriptors = np.concatenate([seen.descriptors[inside], descriptors])
        order = random.permutation(FEATURES)
        return Features(take(keypoints, order), descriptors[order])
