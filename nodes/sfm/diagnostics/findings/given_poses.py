"""Poses that the user gave, and that the images contradict."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.geometry.world.given_frame import fit_given_frame
from covimap.protocol.plurals import agreeing, count
from covimap.protocol.quality import Finding

_EXPLAINED = 0.5  # of the usual share of an image's matches
_MISTAKES = {
    "axes": "its cameras' y and z axes point the other way, as between OpenGL's convention and OpenCV's",
    "direction": "its poses are inverted: camera from world where world from camera is meant, or the reverse",
    "": "no rotation, shift and scale takes the images' own poses to them; check that they are for these images",
}


def find(m: Measures) -> Iterator[Finding]:
    e = m.e
    known = {row: photo.pose for row, photo in enumerate(e.photos) if photo.pose}
    rows, given = np.array(list(known), int), list(known.values())
    if not known or (frame := fit_given_frame(e.pose[rows], given, float(np.median(e.depth)))) is None:
        return
    files = " and ".join(sorted({pose.source for pose in given}))
    if not frame.sound:
        message = f"the poses of {files} are not used, and the map is in a frame of its own: {_MISTAKES[frame.mistake]}"
        yield e.finding("wrong_convention" if frame.mistake else "given_poses_disagree", "doubtful", message, rows)
        return
    explained, matched = m.by_image(m.matches.explained), np.isin(rows, e.pairs.images)
    held = np.array([pose.held for pose in given])
    refuted = held & matched & (explained[rows] < _EXPLAINED * np.median(explained))
    if len(off := np.flatnonzero(~frame.inliers | refuted)):
        what = "held all the same" if held[off].all() else "not used"
        message = (
            f"{count(len(off), 'image')} {agreeing(len(off), 'contradicts its pose', 'contradict their poses')} in "
            f"{files}, which {agreeing(len(off), 'is', 'are')} {what}"
        )
        severity = "doubtful" if refuted.any() else e.severity_of(off)
        yield e.finding("given_poses_disagree", severity, message, rows[off[np.argsort(-frame.distance[off])]])
