"""The verdict on a map's models: their findings, and the quality of their cameras, images and pairs."""

from typing import Literal

import msgspec

Verdict = Literal["good", "doubtful", "bad"]


class Finding(msgspec.Struct):
    """What is wrong and what to do, in words for the user. `images` names those that it touches, the worst first.

    A model has the worst `severity` of its findings, so a `good` one is a remark.
    """

    code: str
    message: str
    images: list[str]
    severity: Verdict = "doubtful"


class CameraQuality(msgspec.Struct):
    """A group of images that share intrinsics, shown by its median focal length, in the sensor's frame.

    `focal_uncertainty_px` is a 95% bound. It is None for a focal length that was given, or that nothing bounds.
    """

    name: str
    model: str
    params: tuple[float, ...]
    width: int
    height: int
    images: int
    focal_px: float
    focal_uncertainty_px: float | None
    field_of_view_deg: float
    reprojection_px: float


class ModelQuality(msgspec.Struct):
    """A model's verdict and mean reprojection error. A `stale` one is of an earlier state of the map."""

    verdict: Verdict
    findings: list[Finding]
    reprojection_px: float | None
    cameras: list[CameraQuality]
    stale: bool = False


class Uncertainty(msgspec.Struct):
    """95% bounds on a pose's error from that of the features, once the whole model is aligned to the truth.

    `position` is in the units of the model, and `position_share` in those of the spread of its cameras.
    """

    position: float
    position_share: float
    rotation_deg: float


class ImageQuality(msgspec.Struct):
    """A photo or a described frame. `weak` says why its pose is held poorly, and is empty if it is held well."""

    id: int
    name: str
    points: int
    reprojection_px: float
    uncertainty: Uncertainty | None
    weak: str = ""


class PairQuality(msgspec.Struct, array_like=True):
    """Two images of a model, by id, with verified `matches`. The model explains the share `explained` of them.

    A `weak` pair is a bottleneck between parts of the model.
    """

    first: int
    second: int
    matches: int
    explained: float
    weak: bool = False


class ResidualGrid(msgspec.Struct):
    """Mean residuals (x, y), projected minus observed, and their counts, by row and column of a camera's image."""

    mean_px: list[list[tuple[float, float]]]
    counts: list[list[int]]


class Judgement(msgspec.Struct):
    """The verdict on the mapper's `model`, with its images and pairs. `grids` has a row for each camera."""

    model: int
    quality: ModelQuality
    images: list[ImageQuality]
    links: list[PairQuality]
    grids: list[ResidualGrid]
