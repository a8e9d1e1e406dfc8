"""Options of mapping. Pixel limits apply to a fine feature, and widen with a feature's noise."""

from typing import Annotated, Literal

import msgspec

from covimap.nodes.sfm.common.options import Count, CountOrZero, Options, Positive, Seeded, Share
from covimap.nodes.sfm.scene.options import LoopOptions, PositionOptions, TriangulationOptions
from covimap.protocol.cameras import MODELS

Inliers = Annotated[int, msgspec.Meta(ge=6)]


class CameraOptions(Options, frozen=True):
    model: str = "auto"  # or the COLMAP model that every unknown camera gets
    principal_point_min_images: CountOrZero = 8  # of one size, for their principal points to move; 0: never

    def __post_init__(self) -> None:
        if self.model not in ("auto", *MODELS):
            raise ValueError(f"unknown model {self.model!r}; choose from auto, {', '.join(MODELS)}")


class RegistrationOptions(Options, frozen=True):
    """While images are arriving, only `sure_inliers` suffice: a better neighbour may be on its way."""

    max_error_px: Positive = 8.0
    min_inliers: Inliers = 15
    sure_inliers: Inliers = 60
    min_inlier_share: Share = 0.25
    start_min_points: Inliers = 50
    start_sure_points: Inliers = 150
    start_min_angle_deg: Positive = 2.0
    start_sure_angle_deg: Positive = 4.0


class AdjustmentOptions(Options, frozen=True):
    solver: Literal["schur", "ceres"] = "schur"  # for global adjustment and refinement
    loss_scale_px: Positive = 1.0
    window_images: Count = 7
    window_iterations: Count = 5
    global_growth: Annotated[float, msgspec.Meta(gt=1)] = 1.2
    region_every_images: Count = 200
    global_iterations: Count = 12
    final_iterations: Count = 30
    points_per_image: Count = 480
    final_points_per_image: Count = 4000
    background_from_images: Count = 40
    whole_up_to_keyframes: Count = 200  # a larger model is refined only around a small change


class KeyframeOptions(Options, frozen=True):
    enabled: bool = True
    level_points: Count = 50
    min_covered_points: Count = 100
    min_covered_share: Share = 0.75
    min_keyframes: CountOrZero = 30  # in a smaller model there is no time to save


class ReviewOptions(Options, frozen=True):
    enabled: bool = True  # re-estimate young and suspect models globally, and take the better solution


class StreamOptions(Options, frozen=True):
    spare_frames: CountOrZero = 150  # redundant described frames that a stream keeps; older ones are retired


class MappingOptions(Seeded, frozen=True):
    pause_s: Positive = 1.0  # without input, after which the map is refined
    cameras: CameraOptions = CameraOptions()
    registration: RegistrationOptions = RegistrationOptions()
    triangulation: TriangulationOptions = TriangulationOptions()
    adjustment: AdjustmentOptions = AdjustmentOptions()
    keyframes: KeyframeOptions = KeyframeOptions()
    loops: LoopOptions = LoopOptions()
    review: ReviewOptions = ReviewOptions()
    streams: StreamOptions = StreamOptions()
    positions: PositionOptions = PositionOptions()
