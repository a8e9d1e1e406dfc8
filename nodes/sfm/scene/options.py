"""Options that the mapper and the verdict share. Pixel limits widen with a feature's noise."""

from covimap.nodes.sfm.common.options import Count, Options, Positive, Share


class TriangulationOptions(Options, frozen=True):
    max_error_px: Positive = 4.0
    min_angle_deg: Positive = 1.5


class LoopOptions(Options, frozen=True):
    enabled: bool = True  # detect and correct errors within a model
    merge_models: bool = True
    max_shared_points: Count = 10
    baseline_error_deg: Positive = 0.5
    ray_error_deg: Positive = 0.5
    min_agreeing_share: Share = 0.8
    max_drift: Share = 0.3  # of the length of the path round a loop


class PositionOptions(Options, frozen=True):
    priors: bool = True  # positions shape the map; without, they only place the finished one on Earth
    horizontal_m: Positive = 3.0  # the standard deviations of a position that states none
    vertical_m: Positive = 6.0
