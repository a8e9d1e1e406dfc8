"""A pose or a local position that the user gave for an image."""

import msgspec
import numpy as np


class GivenPose(msgspec.Struct, frozen=True):
    """A camera's `centre`, and its rotation `cam_from_world` as 3 x 3 numbers by row, or none if that is unknown.

    The rotation is of the frame in which the map holds the image. A `held` pose is kept exactly. `source` names the
    file for messages, and `deviation` is the centre's along each axis, if that states one.
    """

    centre: tuple[float, ...]
    rotation: tuple[float, ...] = ()
    held: bool = False
    source: str = ""
    deviation: float | None = None

    @classmethod
    def of(cls, cam_from_world: np.ndarray, *, held: bool = False, source: str = "") -> "GivenPose":
        rotation = cam_from_world[:, :3]
        return cls(tuple((-rotation.T @ cam_from_world[:, 3]).tolist()), tuple(rotation.ravel().tolist()), held, source)

    @property
    def oriented(self) -> bool:
        return bool(self.rotation)

    def matrix(self) -> np.ndarray:
        """Return `cam_from_world` (3, 4), with the identity for an unknown rotation."""
        rotation = np.reshape(self.rotation, (3, 3)) if self.rotation else np.eye(3)
        return np.column_stack([rotation, -rotation @ self.centre])
