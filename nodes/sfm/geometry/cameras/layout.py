"""Intrinsics are one row of numbers for every lens model: f, fy / f, cx, cy, distortion, and the model's number.

A model maps a direction in the camera's frame to the plane; the first four numbers take that to pixels. Coefficients
that a camera lacks are zero.
"""

FOCAL, ASPECT, CX, CY, DISTORTION = range(5)
NUM_PARAMS = 12  # the entries that an adjustment can change
KIND = NUM_PARAMS  # a row of `models.MODELS`
SIZE = NUM_PARAMS + 1

Vector = tuple[float, float, float]
# Whether the model covers a direction; its place (u, v) in the plane; the derivatives of u and of v by x, y and z.
Projected = tuple[bool, float, float, Vector, Vector]
