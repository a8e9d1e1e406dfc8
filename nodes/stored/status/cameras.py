"""A map's cameras as `status` shows them: one for each group of images that is calibrated together."""

from collections import defaultdict
from collections.abc import Iterable

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.protocol.cameras import PANORAMA, Camera
from covimap.protocol.names import without_serial
from covimap.protocol.status import CameraStatus
from covimap.protocol.tables import Calibration

_REASONS = {
    "given": "given, and held fixed",
    "exif": "calibrated from the focal length in EXIF",
    "geometry": "calibrated from the images' geometry",
    "guess": "calibrated from a usual focal length",
}


def camera_statuses(calibrations: Iterable[Calibration]) -> list[CameraStatus]:
    """Return a camera for each group that has a registered image, the most used first."""
    groups = defaultdict(list)
    for calibration in calibrations:
        groups[calibration.group].append(calibration)
    found = [_status(rows) for rows in groups.values() if any(row.images != 0 for row in rows)]
    return sorted(found, key=lambda camera: -(camera.images or 0))


def _status(rows: list[Calibration]) -> CameraStatus:
    used = sorted((row for row in rows if row.images != 0), key=lambda row: row.camera.params[0])
    main, counts = max(used, key=lambda row: row.images or 0), [row.images for row in used]
    (shortest, widest), (longest, narrowest) = (_view(row.camera, row.width, row.height) for row in (used[0], used[-1]))
    plain = "a panorama" if main.camera.model == PANORAMA and main.source != "given" else _REASONS[main.source]
    return CameraStatus(
        name=f"given {main.width}x{main.height}" if main.source == "given" else without_serial(main.group),
        model=main.camera.model,
        width=main.width,
        height=main.height,
        images=None if None in counts else sum(filter(None, counts)),
        focal_px=(shortest, longest),
        field_of_view_deg=(min(narrowest, widest), max(narrowest, widest)),
        reason=next((row.reason for row in (main, *rows) if row.reason), plain),
        readout_ms=round(1000 * main.readout_s, 1),
    )


def _view(camera: Camera, width: int, height: int) -> tuple[float, float]:
    return round(float(optics.focal_lengths(camera)[0]), 1), round(optics.field_of_view(camera, width, height)[0], 1)
