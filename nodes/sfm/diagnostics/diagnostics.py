"""What the evidence says of a reconstruction as it stands. Nothing here changes the map."""

from collections.abc import Callable, Iterable

import numpy as np

from covimap.nodes.sfm.diagnostics.conflicts import Conflicts, PosedFeatures, compare, total
from covimap.nodes.sfm.diagnostics.drift import within_drift
from covimap.nodes.sfm.diagnostics.options import FIT
from covimap.nodes.sfm.diagnostics.pairs import ImagePairs, PairResiduals, sample_features
from covimap.nodes.sfm.geometry.transforms import Similarity, angle_deg, centres
from covimap.nodes.sfm.scene.options import LoopOptions
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.regions import shortest_path

Descriptors = Callable[[int], np.ndarray]  # an image's, (n, d) uint8

COMPARED_PAIRS = 3  # the strongest of a claim, which are searched for conflicts; a bound on the work
_STRIDE = 2  # counting every other shared point halves the work
_MIN_SHARED = 15  # points for a step of a path: as many as registering takes


def no_descriptors(image: int) -> np.ndarray:
    return np.zeros((0, 0), np.uint8)


class Diagnostics:
    def __init__(self, scene: Reconstruction, options: LoopOptions, descriptors: Descriptors = no_descriptors) -> None:
        self.scene, self.descriptors, self._options = scene, descriptors, options

    # Does a pair fit the poses?

    def shared_points(self, first: int, second: int) -> np.ndarray:
        """Return the point of each of the pair's matches that lies in one track."""
        a = self.scene.arrays
        p, q = a.point[a.target[self.scene.pairs[first][second]]].reshape(-1, 2).T
        return p[(p == q) & (p >= 0)]

    def are_tied(self, first: int, second: int) -> bool:
        """Return whether adjustment holds the pair together, through points that its matches share."""
        needed = max(self._options.max_shared_points, FIT.min_tied_share * self.scene.inlier_count(first, second))
        return len(self.shared_points(first, second)) >= needed

    def residuals(self, pairs: ImagePairs) -> PairResiduals:
        return PairResiduals.of_features(self.scene, sample_features(self.scene, pairs)[0])

    def disagreeing(self, pairs: Iterable[tuple[int, int]]) -> ImagePairs:
        """Return the pairs of one model whose images do not stand where their matches say: the paper's error detection.

        Its epipolar measure cannot see an error of scale, so the points of one side must also reproject on the other.
        """
        options, untied = self._options, [pair for pair in pairs if not self.are_tied(*pair)]
        if not untied:
            return []
        found = self.residuals(untied)
        misses = found.mostly_miss(FIT.max_epipolar_error + np.radians(options.ray_error_deg) / found.noise_rad)
        agreeing = found.meet(options.ray_error_deg, options.baseline_error_deg).mean(axis=1)
        baselines = np.linalg.norm(found.baseline, axis=1)
        return [
            pair
            for pair, miss, share, baseline in zip(untied, misses, agreeing, baselines, strict=True)
            if miss or (share < options.min_agreeing_share and baseline >= FIT.min_baseline * self.scene.depth(pair[0]))
        ]

    def rays_meet(
        self, own: np.ndarray, others: np.ndarray, cam_from_world: np.ndarray, ray_error_deg: float = 0.0
    ) -> np.ndarray:
        """Return which matched features have rays that meet, if the image of the `own` ones is at this pose."""
        return PairResiduals.of_features(self.scene, np.array([[own, others]]), cam_from_world).meet(ray_error_deg)[0]

    # Is it drift?

    def keyframe_path(self, start: int, end: int) -> list[int]:
        """Return the fewest keyframes that lead from one image to another through shared points, or none."""
        scene = self.scene

        def neighbours(image: int) -> list[int]:
            others, shared = scene.covisible(image, _STRIDE)
            return others[shared * _STRIDE >= _MIN_SHARED].tolist()

        if not scene.arrays.keyframe[end]:
            end = int(next(iter(scene.covisible(end)[0]), end))
        return shortest_path(start, end, neighbours)

    def could_be_drift(self, near: int, far: int, far_from_near: Similarity) -> bool:
        """Return whether error that built up along the path between two images could amount to this similarity."""
        scene = self.scene
        path, centre = centres(scene.arrays.pose[self.keyframe_path(near, far)]), scene.centre(near)
        shift, turn_deg = np.linalg.norm(far_from_near.points(centre) - centre), angle_deg(far_from_near.rotation)
        return within_drift(path, scene.depth(near), self._options, float(shift), turn_deg, float(far_from_near.scale))

    # Does each image show what the other's points predict?

    def features(self, image: int) -> PosedFeatures:
        a = self.scene.arrays
        rows, size = slice(a.first[image], a.end[image]), a.size[a.camera[image]]
        pose, intrinsics, points = a.pose[image].copy(), self.scene.intrinsics(image), a.point[rows].copy()
        return PosedFeatures(pose, intrinsics, size, a.xy[rows], points, a.xyz[points], self.descriptors(image))

    def conflicts(self, pairs: ImagePairs, far_from_near: Similarity | None = None) -> Conflicts:
        """Return the conflicts of visibility of the first few pairs, with each one's first image moved if asked."""
        found = []
        for near, far in pairs[:COMPARED_PAIRS]:
            own = self.features(near)
            found.append(compare(own if far_from_near is None else own.moved(far_from_near), self.features(far)))
        return total(found)
