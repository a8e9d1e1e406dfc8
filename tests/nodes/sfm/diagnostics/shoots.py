"""Evidence on a small model, adjusted from pictures that a test takes as it likes."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from covimap.nodes.sfm.diagnostics.pairs import SAMPLED, SampledMatches
from covimap.nodes.sfm.diagnostics.parts import gather
from covimap.nodes.sfm.diagnostics.residuals import Residuals
from covimap.nodes.sfm.diagnostics.submap import Described, Submap
from covimap.nodes.sfm.geometry.adjustment import solver
from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations
from covimap.nodes.sfm.geometry.cameras.models import to_camera
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.protocol.tables import Calibration, FramePlace, Photo
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, in_camera

POSES, XYZ = orbit(12, 10, 3, degrees=120), cloud(500, (0, 180), (1, 5.5))


@dataclass
class Shoot:
    """`xy` (images, points, 2) is NaN where an image does not show a point. The model starts at `pose` and `xyz`."""

    pose: np.ndarray
    xyz: np.ndarray
    xy: np.ndarray
    intrinsics: np.ndarray = field(default_factory=PINHOLE.copy)
    source: str = "guess"
    video: bool = False
    photo: dict = field(default_factory=dict)

    @classmethod
    def of(cls, pose=POSES, xyz=XYZ, lenses=(PINHOLE,), *, noise_px=0.3, detected=0.7, seed=0, **rest):
        """Images take the true `lenses` in turn."""
        random = np.random.default_rng(seed)
        xy = np.array([pixels(lenses[n % len(lenses)], in_camera(p, xyz)) for n, p in enumerate(pose)])
        xy += random.normal(0, noise_px, xy.shape)
        xy[~((xy > 0) & (xy < SIZE)).all(axis=2) | (random.random(xy.shape[:2]) > detected)] = np.nan
        return cls(pose.copy(), xyz.copy(), xy, **rest)

    def evidence(self, used=None, matched=None):
        """The model is adjusted to the observations `used` (images, points), and drops those that then miss by 4 px.

        Two images are matched on all that they show, or on the points `matched` (n, 2) alike as well.
        """
        shown = np.isfinite(self.xy[:, :, 0])
        used = shown & (True if used is None else used)
        e = self._evidence(used, matched)
        problem = gather(e, np.arange(len(e)), len(self.xyz), 1.0).problem
        problem.loss_scale = 1.0
        solver.solve(problem, 40, 1e-6)
        xyz = self.xyz.copy()
        xyz[used.sum(axis=0) >= 2] = problem.xyz
        solved = replace(self, pose=problem.pose, xyz=xyz, intrinsics=problem.intrinsics[0])
        e = solved._evidence(used, matched, self.intrinsics[0])
        far = Residuals.of(e).length > 4
        used[e.observations.image[far], np.flatnonzero(used.sum(axis=0) >= 2)[e.point[far]]] = False
        return solved._evidence(used, matched, self.intrinsics[0])

    def _evidence(self, used, matched, prior_focal_px=None):
        count, xy, shown = len(self.pose), self.xy.astype(np.float32), np.isfinite(self.xy[:, :, 0])
        kept = used.sum(axis=0) >= 2
        point, image = np.nonzero((used & kept).T)
        number = np.where(used & kept, np.cumsum(kept) - 1, -1).astype(np.int32)
        start = np.searchsorted(number[image, point], np.arange(kept.sum() + 1))
        alike = np.tile(np.arange(len(self.xyz)), (2, 1)).T
        alike = alike if matched is None else np.vstack([alike, matched, matched[:, ::-1]])
        images, counts, features = [], [], []
        for pair in combinations(range(count), 2):
            if len(both := alike[shown[pair[0], alike[:, 0]] & shown[pair[1], alike[:, 1]]]) >= 15:
                images.append(pair)
                counts.append(len(both))
                features.append(both[np.arange(SAMPLED) * len(both) // SAMPLED].T)
        where = np.array(images)[:, :, None], np.array(features)
        descriptors = np.random.default_rng(0).integers(0, 128, (len(self.xyz), 128), np.uint8)
        camera = to_camera(self.intrinsics, "SIMPLE_RADIAL")
        focal_px = prior_focal_px or self.intrinsics[0]
        return Submap(
            model=0,
            ids=np.arange(count),
            photos=[
                Photo(f"{n:02d}.jpg", "", *SIZE, frame=FramePlace(1, n, n - 1) if self.video else None, **self.photo)
                for n in range(count)
            ],
            pose=self.pose,
            keyframe=np.ones(count, bool),
            camera=np.zeros(count, int),
            calibrations=[Calibration(camera, *SIZE, "unknown 1000x750", self.source, focal_px, named=False)],
            intrinsics=self.intrinsics[None].copy(),
            xyz=self.xyz[kept],
            observations=TrackObservations(
                start, image.astype(np.int32), xy[image, point], np.ones(len(image), np.float32)
            ),
            feature=(np.cumsum(shown, axis=1) - 1)[image, point],
            pairs=SampledMatches(
                np.array(images), np.array(counts), xy[where], np.ones_like(number[where], "f"), number[where]
            ),
            outsiders=[],
            described=lambda row: Described(xy[row, shown[row]], descriptors[shown[row]]),
        )
