"""Models that may be bent although they fit well. What counts is how far the cameras may be off, not the residuals."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import worst_first
from covimap.protocol.quality import Finding, Verdict

# Of the mean error of a relative pose. The limits were chosen on seeds 2000 to 2299 of the benchmark of harm.
_POSSIBLE_DEG = 1.4
_LIKELY_DEG, _CLEAR = 0.75, 3.0  # a change that the observations ask for, by so many times what noise would
_WORTH_REFINING_DEG, _WORTH_REFINING_GAIN = 0.15, 0.01


def find(m: Measures) -> Iterator[Finding]:
    """A crowd is left out: every stranger's lens lacks something, and their errors do not add up to a bend."""
    e, bounds = m.e, m.bounds
    if e.is_crowd or len(e) < 3:
        return
    rows, lacking_deg = worst_first(bounds.widened(m.dispersion)[1], 0), bounds.lacking_deg
    placed = np.mean([photo.gps is not None for photo in e.photos]) > 0.5  # then a bend would show against positions
    given = np.mean([e.calibrations[camera].source == "given" for camera in e.camera]) > 0.5
    free_deg = bounds.noise_deg(m.dispersion, lacking=True)  # where that is large, refining would only wander
    likely = lacking_deg > max(_LIKELY_DEG, _CLEAR * free_deg) and not placed
    possible_deg = float(np.hypot(bounds.noise_deg(m.dispersion), 0.0 if placed or given else lacking_deg))
    severity: Verdict = "doubtful" if likely or possible_deg > _POSSIBLE_DEG else "good"
    if (
        given
        and lacking_deg > _WORTH_REFINING_DEG
        and free_deg < _POSSIBLE_DEG
        and bounds.lacking_gain > _WORTH_REFINING_GAIN
    ):
        message = (
            f"the given camera is not exact: refining it would remove {bounds.lacking_gain:.0%} of the squared error, "
            f"and move the cameras by about {lacking_deg:.1f} degrees; map the images anew with `--refine-camera`"
        )
        yield e.finding("wrong_camera", severity, message, rows)
    elif likely:
        message = (
            f"the map is probably bent by about {lacking_deg:.1f} degrees: along a path as straight as this, a little "
            "more lens distortion looks like curvature; add a second line, tilted views or GPS positions, or give the "
            "lens with `--camera`"
        )
        yield e.finding("weak_geometry", severity, message, rows)
    elif severity != "good":
        message = (
            f"the cameras may be off by about {possible_deg:.1f} degrees, since their path holds the map only weakly "
            "against flaws of the lens and the shutter; add views from further apart, or come back to earlier places"
        )
        yield e.finding("weak_geometry", severity, message, rows)
