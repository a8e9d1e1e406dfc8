"""Lenses that the observations, the files or the laws of optics speak against."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.impossible_lens import why_impossible
from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.refits import FREEDOMS, Refit, calibrated_focal
from covimap.nodes.sfm.diagnostics.submap import Submap, worst_first
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.protocol.cameras import FISHEYE, PANORAMA
from covimap.protocol.quality import Finding, Verdict

# Of the squared error. In right maps, real lenses and shutters leave up to about two thirds of these to be gained.
_SHARED_GAIN, _OWN_GAIN = 0.12, 0.17
_FOCAL_GAIN, _FOCAL_SHARE = 0.04, 0.08  # less will do where the focal length alone would change by this much
_CROWD_GAIN = 0.4  # of a whole lens for each image; sound models of Internet photos leave about a quarter
_MIN_DEVIATIONS = 8.0
_MOVED_DEG = 0.4  # a smaller change of the poses is not worth a doubt
_BAD_GAIN, _BAD_MOVED_DEG = 0.2, 1.5
_NEARLY = 0.7  # of the best gain, which is enough for a simpler freedom to be named as the cause
_LEAKED = 0.45  # likewise against a far richer one, whose other terms take up what is not linear in a large error
_FILE_SHARE = 0.1  # by which a focal length may differ from EXIF's, which is rounded and ignores focusing
_PANORAMA_MISSED = 0.3  # of the matches

_AGAIN = "map the images again into a new map, without `--camera` or a lens model in the launch file"
_CHECK_CAMERA = "check that `--camera` is for these images at this size, or map them anew with `--refine-camera`"
_ORIGINALS = f"use the originals, or {_AGAIN}"
_SLOWLY = "move the camera more slowly, and use unedited originals"
_CAUSES = {  # by freedom: a code, the cause and the remedy
    "focal": ("lens_varies", "another focal length for some images, as after a zoom", f"keep it fixed, or {_AGAIN}"),
    "radial": ("wrong_lens_model", "another distortion, as of a wide or fisheye lens", _AGAIN),
    "aspect": ("wrong_lens_model", "pixels that are not square, as after a resize", _ORIGINALS),
    "centre": ("wrong_lens_model", "another principal point, as after a crop", _ORIGINALS),
    "lens": ("wrong_lens_model", "a richer lens model, as for a wide lens or a panorama", _AGAIN),
    "own focal": ("lens_varies", "a focal length for each image, as of a zoom", f"keep the zoom fixed, or {_AGAIN}"),
    "own centre": (
        "lens_varies",
        "a principal point for each image, as of crops, scans or stabilised video",
        _ORIGINALS,
    ),
    "own crop": ("lens_varies", "a zoom and a principal point for each image, as of crops", _ORIGINALS),
    "own aspect": ("warped_images", "a stretch of each image, as from a rolling shutter", _SLOWLY),
    "own lens": ("warped_images", "a warp of each image, as from a rolling shutter, interlacing or editing", _SLOWLY),
}


def find(m: Measures) -> Iterator[Finding]:
    refuted = list(_refuted(m))
    yield from _panoramas(m, any(finding.severity != "good" for finding in refuted))
    yield from refuted
    for group in range(m.e.group.max() + 1):
        rows = np.flatnonzero(m.e.group == group)
        yield from _against_files(m, rows)
    yield from _impossible(m.e)


def _panoramas(m: Measures, refuted: bool) -> Iterator[Finding]:
    """No small change of a lens turns it into a panorama's, so the shape of the pictures has to name this cause."""
    e = m.e
    flat = np.array([known.camera.model != PANORAMA for known in e.calibrations])[e.camera]
    rows = np.flatnonzero(flat & (e.size[:, 0] == 2 * e.size[:, 1]))
    missed = len(rows) > 0 and np.median(m.by_image(1 - m.matches.explained)[rows]) > _PANORAMA_MISSED
    if not (missed or (refuted and len(rows) > len(e) / 2)):
        return
    message = (
        "the images have the shape of 360-degree panoramas, and the ordinary lens that they were mapped with does not "
        f"fit; if they are such, map them into a new map with `--camera {PANORAMA}`"
    )
    yield e.finding("wrong_lens_model", "bad" if missed and len(rows) > len(e) / 2 else "doubtful", message, rows)


def _is_asked_for(e: Submap, fit: Refit) -> bool:
    """By the observations, and to some effect on the cameras."""
    if fit.freedom.startswith("own") or len(set(e.group[fit.rows].tolist())) > len(fit.rows) / 4:
        least = _OWN_GAIN
    else:
        least = _FOCAL_GAIN if fit.freedom == "focal" and fit.focal_share > _FOCAL_SHARE else _SHARED_GAIN
    return fit.gain > least and fit.deviations > _MIN_DEVIATIONS and fit.moved_deg.mean() > _MOVED_DEG


def _simplest(gains: np.ndarray) -> int:
    """Of the `FREEDOMS`. Shared ones go before those of each image, and the last of either kind is a last resort."""
    shared = np.array([not own for _, own in FREEDOMS.values()])
    *named, last = np.flatnonzero(shared if gains[shared].max() > _LEAKED * gains.max() else ~shared)
    best = gains[named].max()
    return int(named[np.argmax(gains[named] >= _NEARLY * best)] if best > _LEAKED * gains[last] else last)


def _refuted(m: Measures) -> Iterator[Finding]:
    e, windows = m.e, [window for window in m.refits if any(_is_asked_for(m.e, fit) for fit in window)]
    if not windows:
        return
    freedom = _simplest(np.sum([[fit.gain for fit in window] for window in windows], axis=0))
    fits, moved = [window[freedom] for window in windows], np.zeros(len(e))
    for fit in fits:
        moved[fit.rows] = fit.moved_deg
    best = max(fits, key=lambda fit: fit.gain)
    (code, cause, remedy), rows = _CAUSES[best.freedom], worst_first(moved, 0)
    if e.is_crowd and np.median([window[-1].gain for window in windows]) < _CROWD_GAIN:
        message = (
            "some photos seem to be cropped or corrected, as usual among strangers' photos, so poses may be off by "
            f"about {np.median(moved[rows]):.1f} degrees; originals with their EXIF are more exact"
        )
        yield e.finding("lens_varies", "good", message, rows)
        return
    given = best.rows[[e.calibrations[camera].source == "given" for camera in e.camera[best.rows]]]
    if len(given) and not best.freedom.startswith("own"):
        code, remedy = "wrong_camera", _CHECK_CAMERA
        stated, found = (
            e.intrinsics[e.camera[given[0]], FOCAL],
            calibrated_focal(e, best.rows, given[0], m.residuals.noise),
        )
        if best.freedom == "focal" or abs(found / stated - 1) > _FILE_SHARE:
            cause = f"a focal length near {found:.0f} px in place of the given {stated:.0f}"
    clear = best.gain > _BAD_GAIN and best.moved_deg.mean() > _BAD_MOVED_DEG and len(rows) > len(e) / 4
    severity: Verdict = "bad" if clear else "doubtful"
    if code == "warped_images":  # any phone in a walker's hand does that a little
        severity = e.severity_of(np.flatnonzero(m.pattern.visible))
    bent = "a little bent" if severity == "good" else "bent"
    message = (
        f"the map is {bent} to fit its lens: {best.gain:.0%} of the squared error goes away with {cause}; {remedy}"
    )
    yield e.finding(code, severity, message, rows)


def _nearest_reading(e: Submap, row: int) -> float:
    """Return the reading of the photo's EXIF that is nearest to its focal length in the map, or NaN if it has none."""
    found = e.intrinsics[e.camera[row], FOCAL]
    return min(e.photos[row].focal_readings_px(), key=lambda stated: abs(np.log(found / stated)), default=np.nan)


def _against_files(m: Measures, rows: np.ndarray) -> Iterator[Finding]:
    """Only a remark where the mapper has weighed the two, and the matches won."""
    e = m.e
    stated = np.array([_nearest_reading(e, row) for row in rows])
    ratio = e.intrinsics[e.camera[rows], FOCAL] / stated
    off = np.abs(np.log(ratio)) > _FILE_SHARE + m.bounds.focal_px[rows] / stated
    known = e.calibrations[e.camera[rows[0]]]
    if off.sum() <= len(rows) / 2 or known.camera.model in (FISHEYE, PANORAMA) or known.maker:
        return
    whose = "given" if known.source == "given" else "calibrated"
    settled = "focal" in known.extras + known.own or len(rows) < len(e) / 4
    message = (
        f"the {whose} focal length is {np.median(e.intrinsics[e.camera[rows[off]], FOCAL]):.0f} px, and EXIF says "
        f"{np.median(stated[off]):.0f}; unless the photos were cropped or corrected, depths are stretched: "
        "add tilted views, or give the lens's calibration with `--camera`"
    )
    yield e.finding("exif_disagrees", "good" if settled else "doubtful", message, rows[off])


def _impossible(e: Submap) -> Iterator[Finding]:
    faults = list(map(why_impossible, e.intrinsics, e.calibrations))
    if len(rows := np.flatnonzero([faults[camera] for camera in e.camera])):
        message = (
            f"no real camera has the lens that was found: {faults[e.camera[rows[0]]]}; it has taken up some other "
            "fault, so check that the images are unedited, or give the lens with `--camera`"
        )
        yield e.finding("impossible_lens", e.severity_of(rows), message, rows)
