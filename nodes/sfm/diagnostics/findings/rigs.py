"""A rig that is not rigid, not in step, not as it was given, or gives no scale."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.geometry.rigs import fit_rigs
from covimap.protocol.plurals import agreeing, count
from covimap.protocol.quality import Finding

_MIN_BASELINE = np.radians(0.3)  # as seen from the scene; a tenth of a pixel is then a few percent of it


def find(m: Measures) -> Iterator[Finding]:
    e = m.e
    if not any(slots := [photo.slot for photo in e.photos]):
        return
    depth, rows = float(np.median(e.depth)), np.flatnonzero([slot is not None for slot in slots])
    fit = fit_rigs(e.pose, slots, depth)
    if len(off := np.flatnonzero(fit.misfits)):
        message = (
            f"{count(len(off), 'image')} {agreeing(len(off), 'is', 'are')} not where the rest of the frame puts "
            f"{agreeing(len(off), 'it', 'them')}, and so not tied to it; the rig is not rigid, or its cameras are not "
            "in step"
        )
        yield e.finding("rig_not_rigid", "doubtful" if 5 * len(off) > fit.tied.sum() else "good", message, off)
    elif len(fit.sensors) > 1 and not fit.tied.any():
        message = "no two of the rig's images have one name or time, so it is not used; its cameras are not in step"
        yield e.finding("rig_not_rigid", "doubtful", message, rows)
    if fit.refuted.any():
        names = ", ".join(sensor.name for sensor, refuted in zip(fit.sensors, fit.refuted, strict=True) if refuted)
        message = f"the images contradict the given pose of {names} in the rig, so the rig was calibrated anew"
        yield e.finding("wrong_rig", "doubtful", message, rows[fit.refuted[fit.sensor[rows]]])
    if any(sensor.baseline_m or sensor.cam_from_rig for sensor in fit.sensors):
        if fit.metres_per_unit is None:
            message = "the model is not in metres, since it has no frame that the rig's known cameras both fit"
            yield e.finding("no_scale", "doubtful", message, rows)
        elif np.linalg.norm(fit.cam_from_rig[:, :, 3], axis=1).max() < _MIN_BASELINE * depth:
            message = "the baseline is so short beside the scene's distance that the scale may be several percent off"
            yield e.finding("no_scale", "doubtful", message, rows)
