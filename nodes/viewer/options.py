"""Options of the viewer."""

from covimap.nodes.sfm.common.options import Count, Options, Positive


class ViewerOptions(Options, frozen=True):
    enabled: bool = True
    refresh_s: Positive = 0.5  # at the soonest; a large map is read less often
    max_points: Count = 2_000_000  # of a larger model, an even sample is shown
