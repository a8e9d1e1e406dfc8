"""Put one model to every test, and sum up."""

from typing import get_args

import numpy as np

from covimap.nodes.geometry.cameras.layout import FOCAL
from covimap.nodes.quality.evidence import Evidence, mean_by, worst_first
from covimap.nodes.quality.matches import Matches
from covimap.nodes.quality.residuals import Residuals, grids
from covimap.nodes.quality.uncertainty import Bounds
from covimap.protocol import optics
from covimap.protocol.quality import CameraQuality, ImageQuality, Judgement, Link, ModelQuality, Uncertainty, Verdict

_VERDICTS: tuple[Verdict, ...] = get_args(Verdict)


def judge_model(e: Evidence) -> Judgement:
    residuals, matches = Residuals.of(e), Matches.of(e)
    bounds, explained = Bounds.of(e, residuals.noise), matches.explained
    missed = mean_by(e.pairs.images.ravel(), np.repeat(1 - explained, 2), len(e), np.repeat(e.pairs.matches, 2))
    findings = []
    if len(rows := worst_first(missed, 0.3)):
        message = f"the poses of {len(rows)} images contradict their verified matches; add photos round them"
        findings.append(e.finding("unexplained_matches", "doubtful", message, rows))
    verdict = max((finding.severity for finding in findings), key=_VERDICTS.index, default=_VERDICTS[0])
    quality = ModelQuality(verdict, findings, _rounded(residuals.length.mean()), _cameras(e, residuals, bounds))
    images = [
        ImageQuality(
            int(e.ids[row]),
            photo.name,
            int(e.seen[row]),
            _rounded(residuals.by_image[row]),
            Uncertainty(
                *map(_rounded, (bounds.position[row], bounds.position[row] / bounds.spread, bounds.rotation_deg[row]))
            ),
            "it sees few points" if e.seen[row] < 30 else "",
        )
        for row, photo in enumerate(e.photos)
    ]
    columns = *e.ids[e.pairs.images].T, e.pairs.matches, explained.round(2)
    links = [Link(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]
    return Judgement(e.model, quality, images, links, grids(e, residuals))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _cameras(e: Evidence, residuals: Residuals, bounds: Bounds) -> list[CameraQuality]:
    found, errors = [], mean_by(e.group, residuals.by_image, e.group.max() + 1, e.seen)
    by_group = np.lexsort((e.lens[e.camera, FOCAL], e.group))
    for rows, error in zip(np.split(by_group, np.cumsum(np.bincount(e.group))[:-1]), errors, strict=True):
        row = rows[len(rows) // 2]
        known = e.calibrations[e.camera[row]]
        camera, size = known.camera, (known.width, known.height)
        found.append(
            CameraQuality(
                f"given {known.width}x{known.height}" if known.source == "given" else known.group,
                camera.model,
                camera.params,
                *size,
                images=len(rows),
                focal_px=round(float(e.lens[e.camera[row], FOCAL]), 1),
                focal_uncertainty_px=_rounded(bounds.focal_px[row]) or None,
                field_of_view_deg=round(optics.field_of_view(camera, *size)[0], 1),
                reprojection_px=_rounded(error),
            )
        )
    return found
