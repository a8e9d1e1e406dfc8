"""Put one model to every test, and sum up."""

from contextlib import suppress
from typing import get_args

import numpy as np

from covimap.nodes.sfm.diagnostics.findings import (
    bending,
    camera_fixed,
    contradictions,
    given_poses,
    lenses,
    lookalikes,
    patterns,
    positions,
    rigs,
    support,
)
from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.residuals import grids
from covimap.nodes.sfm.diagnostics.submap import Submap, mean_by
from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.protocol.names import without_serial
from covimap.protocol.quality import (
    CameraQuality,
    Finding,
    ImageQuality,
    Judgement,
    ModelQuality,
    PairQuality,
    Uncertainty,
    Verdict,
)

_VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
_TESTS = (
    given_poses,
    rigs,
    camera_fixed,
    lenses,
    support,
    lookalikes,
    contradictions,
    positions,
    bending,
    patterns,
)  # causes first
_MISFITS = "residual_pattern", "unexplained_matches", "odd_images", "open_loop"
_LENSES = "wrong_camera", "wrong_lens_model", "lens_varies", "warped_images"
# By cause, the findings that it brings about, and whose advice would then mislead.
_SYMPTOMS = {
    "fixed_to_camera": (*_LENSES[1:], *_MISFITS, "folded", "impossible_lens"),
    "given_poses_disagree": (*_MISFITS, "folded", "few_points", "uncertain_poses", "weak_geometry"),
    "mirrored": ("odd_images", "folded"),
    "folded": ("folded",),
    **dict.fromkeys(_LENSES, (*_MISFITS, "weak_geometry", "wrong_camera")),
    "uncertain_poses": ("weak_geometry",),
}


def judge_model(e: Submap) -> Judgement:
    if not len(e.xyz):
        return _unmeasured(e, "too_few_images", "its images share no points; add photos of this place, or remove these")
    if all(np.isfinite(numbers).all() for numbers in (e.pose, e.intrinsics, e.xyz)):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return _judged(Measures(e))
    return _unmeasured(e, "degenerate", "its numbers are not finite; map the images again into a new map")


def _unmeasured(e: Submap, code: str, message: str) -> Judgement:
    findings = [e.finding(code, "bad", message, np.arange(len(e)))]
    return Judgement(e.model, ModelQuality("bad", findings, None, []), [], [], [])


def _judged(m: Measures) -> Judgement:
    e = m.e
    findings = _causes([finding for test in _TESTS for finding in test.find(m)])
    quality = ModelQuality(_worst(findings), findings, _rounded(m.residuals.length.mean()), _cameras(m))
    if np.isnan(m.bounds.position).any() or not np.isfinite(m.residuals.by_image).all():
        raise FloatingPointError("the result has numbers that are not finite")  # they would pass every test
    return Judgement(e.model, quality, _images(m), _links(m), grids(e, m.residuals))


def _causes(findings: list[Finding]) -> list[Finding]:
    """With remarks last. A cause takes on the severity of the symptoms that it stands for."""
    kept: list[Finding] = []
    for finding in findings:
        causes = (other for other in kept if other.severity != "good")
        if cause := next((other for other in causes if finding.code in _SYMPTOMS.get(other.code, ())), None):
            cause.severity = _worst([cause, finding])
        else:
            kept.append(finding)
    return sorted(kept, key=lambda finding: finding.severity == "good")


def _worst(findings: list[Finding]) -> Verdict:
    return max((finding.severity for finding in findings), key=_VERDICTS.index, default=_VERDICTS[0])


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _images(m: Measures) -> list[ImageQuality]:
    e, bounds = m.e, m.bounds
    position, rotation_deg, _ = bounds.widened(m.dispersion)
    limits = np.column_stack([position, position / bounds.spread, rotation_deg]).tolist()
    rows = zip(
        e.ids.tolist(), e.photos, e.seen.tolist(), m.residuals.by_image, limits, support.weaknesses(m), strict=True
    )
    return [
        ImageQuality(image, photo.name, points, _rounded(error), Uncertainty(*map(_rounded, limit)), weak)
        for image, photo, points, error, limit, weak in rows
    ]


def _links(m: Measures) -> list[PairQuality]:
    weak = np.isin(np.arange(len(m.e.pairs.matches)), [cut.pair for cut in support.weak_cuts(m)])
    columns = *m.e.ids[m.e.pairs.images].T, m.e.pairs.matches, m.matches.explained.round(2), weak
    return [PairQuality(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _cameras(m: Measures) -> list[CameraQuality]:
    e, residuals, (*_, focal_px) = m.e, m.residuals, m.bounds.widened(m.dispersion)
    found, errors = [], mean_by(e.group, residuals.by_image, e.group.max() + 1, e.seen)
    by_group = np.lexsort((e.intrinsics[e.camera, FOCAL], e.group))
    for rows, error in zip(np.split(by_group, np.cumsum(np.bincount(e.group))[:-1]), errors, strict=True):
        row = rows[len(rows) // 2]
        known = e.calibrations[e.camera[row]]
        camera, size = known.camera, (known.width, known.height)
        found.append(
            CameraQuality(
                f"given {known.width}x{known.height}" if known.source == "given" else without_serial(known.group),
                camera.model,
                camera.params,
                *size,
                images=len(rows),
                focal_px=round(float(e.intrinsics[e.camera[row], FOCAL]), 1),
                focal_uncertainty_px=_rounded(focal_px[row]) or None,
                field_of_view_deg=round(optics.field_of_view(camera, *size)[0], 1),
                reprojection_px=_rounded(error),
            )
        )
    return found
