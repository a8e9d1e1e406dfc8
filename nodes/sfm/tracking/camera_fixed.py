"""Set apart the camera-fixed tracks. They are still followed, so that no new track begins among them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from covimap.nodes.sfm.features.motion_clusters import MotionMatches, camera_fixed_clusters, near
from covimap.nodes.sfm.tracking.flow import Pyramid, follow

_LEVELS = 2  # coarser ones show the scene behind a thin overlay
_MARGIN_PX = 12.0  # a track this near has part of the camera-fixed object in its window
_AT_REST_PX = 4.0
_TRAVELLED_PX = 10.0

_no_points = partial(np.zeros, (0, 2), np.float32)


@dataclass(frozen=True)
class CameraFixedTracks:
    """Camera-fixed pixels (n, 2) in the last described frame and now, with their `MotionCluster.credit` (n,).

    `travelled` holds the ids of the other tracks that have been seen to move.
    """

    before: np.ndarray = field(default_factory=_no_points)
    xy: np.ndarray = field(default_factory=_no_points)
    credit: np.ndarray = field(default_factory=partial(np.zeros, 0, np.uint8))
    travelled: np.ndarray = field(default_factory=partial(np.zeros, 0, np.int64))

    def followed(self, first: Pyramid, second: Pyramid) -> "CameraFixedTracks":
        if not len(self.xy):
            return self
        xy, found = follow(first, second, self.xy, self.xy, _LEVELS)
        return CameraFixedTracks(self.before[found], xy[found], self.credit[found], self.travelled)

    def covers(self, xy: np.ndarray) -> np.ndarray:
        return near(xy, self.xy, _MARGIN_PX) if len(self.xy) else np.zeros(len(xy), bool)

    def reclassified(
        self, ids: np.ndarray, before: np.ndarray, xy: np.ndarray, began: np.ndarray, diagonal: float
    ) -> "CameraFixedTracks":
        """Return the camera-fixed tracks, after testing these and the scene's tracks for motion clusters.

        The scene's have `ids` (n,) and have moved from `before` to `xy` (n, 2). They are what is left of the tracks
        that `began` (m, 2) in the last described frame.
        """
        before, xy = np.concatenate([before, self.before]), np.concatenate([xy, self.xy])
        shift, credit = np.linalg.norm(xy - before, axis=1), np.zeros(len(xy), np.uint8)
        travelled = np.pad(np.isin(ids, self.travelled), (0, len(self.xy)))
        matches = MotionMatches(before, xy, 1.0, np.pad(self.credit, (len(ids), 0)))
        for cluster in camera_fixed_clusters(matches, np.concatenate([began, self.xy]), diagonal):
            # Tracks that have moved earlier belong to the scene, even if the camera now rests and an object passes.
            members = cluster.credit > 0
            new = members & (matches.credit == 0)
            at_rest = 2 * (travelled & (shift < _AT_REST_PX))[new].sum() > new.sum()
            credit += matches.credit * members if at_rest else cluster.credit
        xy, travelled = xy[credit > 0], travelled | (shift > _TRAVELLED_PX)
        return CameraFixedTracks(xy, xy, credit[credit > 0], ids[travelled[: len(ids)]])
