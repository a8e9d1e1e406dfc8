"""A consistent copy of a map's models, in the pixels of the upright images."""

from dataclasses import dataclass

import numpy as np

from covimap.protocol.cameras import Camera
from covimap.protocol.rigs import RigSlot
from covimap.protocol.world import Georeference


@dataclass(frozen=True)
class PosedImage:
    """`cam_from_world` is (3, 4), with x right, y down and z forward.

    The image sees rows `points` (n,) of its model's arrays at pixels `xy` (n, 2). A frame has the name of its
    `stream`, its `index` and its `time` in seconds. One that was not described has no `id` and sees no points.
    A photo has a `time` if its folder told it. An image of a rig has a `slot` in it.
    """

    id: int | None
    name: str
    width: int
    height: int
    camera: Camera
    cam_from_world: np.ndarray
    keyframe: bool
    points: np.ndarray
    xy: np.ndarray
    stream: str | None = None
    index: int | None = None
    time: float | None = None
    slot: RigSlot | None = None

    @property
    def K(self) -> np.ndarray:
        """The calibration matrix (3, 3). Any distortion is in `camera`. A panorama has none, and raises ValueError."""
        if "cx" not in (p := self.camera.named()):
            raise ValueError(f"{self.name} is a panorama, which has no calibration matrix")
        focal = self.camera.params[0]
        return np.array([[focal, 0, p["cx"]], [0, p.get("fy", focal), p["cy"]], [0, 0, 1]])

    @property
    def centre(self) -> np.ndarray:
        return -self.cam_from_world[:, :3].T @ self.cam_from_world[:, 3]


@dataclass(frozen=True)
class ModelSnapshot:
    """One model: its photos, then its frames in order; its points (n, 3) float64, and their RGB (n, 3) uint8.

    `id` and the rising `point_ids` (n,) are the mapper's, and tell what is the same in two snapshots. `world` takes
    the map's own frame to the Earth, if positions or control points place the model.
    """

    images: list[PosedImage]
    xyz: np.ndarray
    colours: np.ndarray
    id: int = 0
    point_ids: np.ndarray | None = None
    world: Georeference | None = None
