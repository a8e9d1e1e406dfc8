"""Intrinsics are one row of numbers for every lens model: f, fy / f, cx, cy, distortion, readout time, and kind.

A model maps a direction in the camera's frame to the plane; the first four numbers take that to pixels. Coefficients
that a camera lacks are zero. No projection uses the readout time: see `geometry.rolling_shutter`.
"""

FOCAL, ASPECT, CX, CY, DISTORTION = range(5)
READOUT = 12  # in seconds, from the first row to the last; 0 for a global shutter
NUM_PARAMS = 13  # the entries that an adjustment can change
KIND = NUM_PARAMS  # a row of `models.MODELS`
SIZE = NUM_PARAMS + 1

Vector = tuple[float, float, float]
# Whether the model covers a direction; its place (u, v) in the plane; the derivatives of u and of v by x, y and z.
Projected = tuple[bool, float, float, Vector, Vector]
