"""What an export says of rolling shutters, and where a global shutter's pixels lie in their images."""

from dataclasses import dataclass

import cv2
import numpy as np

from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.plurals import count

_NODES = 33  # of a grid, each way


@dataclass(frozen=True)
class ShutterWarp:
    """A grid (n, n, 2) over the upright image: how far from a global shutter's pixel the rolling one saw the scene."""

    shift: np.ndarray
    width: int
    height: int

    def __call__(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert maps for `cv2.remap` from an image of a global shutter to this one."""
        across, down = (x + 0.5) * ((_NODES - 1) / self.width), (y + 0.5) * ((_NODES - 1) / self.height)
        shift = cv2.remap(self.shift, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return x + shift[..., 0], y + shift[..., 1]


def shutter_warp(stored: StoredMap, image: int) -> ShutterWarp:
    """Return a warp that is exact for the camera's rotation, and for its translation at the scene's usual distance."""
    from covimap.nodes.sfm.geometry.cameras.models import to_intrinsics  # these load the compiler
    from covimap.nodes.sfm.geometry.cameras.projection import bearings
    from covimap.nodes.sfm.geometry.rolling_shutter import pixel_velocities, row_phase

    photo, placement = stored.photos[image], stored.placements[image]
    known, pose = stored.calibrations[placement.camera], np.reshape(placement.cam_from_world, (3, 4))
    xyz = stored.points[0][stored.observations[image].points] @ pose[:, :3].T + pose[:, 3]
    distance = np.median(np.linalg.norm(xyz, axis=1)) / placement.unit if len(xyz) else 1e9
    upright = np.dstack(np.meshgrid(*np.linspace(0, (photo.width, photo.height), _NODES).T)).reshape(-1, 2)
    xy = turn_pixels(upright, photo.width, photo.height, photo.turns).astype(np.float32)
    intrinsics = to_intrinsics(known.camera)
    moving = pixel_velocities(intrinsics, distance * bearings(intrinsics, xy), np.array(placement.velocity))
    seen = xy + known.readout_s * moving * row_phase(xy, known.width, known.height)[:, None]
    shift = turn_pixels(seen, known.width, known.height, -photo.turns) - upright
    return ShutterWarp(shift.reshape(_NODES, _NODES, 2).astype(np.float32), photo.width, photo.height)


def shutter_remark(stored: StoredMap, images: list[int], *, resampled: bool) -> str:
    """Return a line for the user, on these images of a rolling shutter."""
    readouts = sorted({round(1000 * stored.calibrations[stored.placements[i].camera].readout_s) for i in images})
    facts = f"{count(len(images), 'image')} came through a rolling shutter of {' or '.join(map(str, readouts))} ms"
    if resampled:
        return f"{facts}, and were resampled to a global one at the pose of their middle row"
    return f"{facts}; a pose is that of the middle row, and 2D points lie where a global shutter would have seen them"
