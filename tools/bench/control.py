"""Leave out each control point in turn, and compare with COLMAP to tell the map's error from the survey's."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
import pycolmap

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.control import Control, ControlReport, PointResidual
from covimap.protocol.folder import MapFolder
from covimap.protocol.formats.gcp import read_gcp
from covimap.protocol.world import to_enu
from covimap.tools.bench.running import COMMAND, measure, require_no_failures, run

_MIN_MARKS = 3
_PEER_FEATURES = 2000  # plenty for a shape, and several times faster than COLMAP's default


def leave_one_out(folder: Path, work: Path) -> Iterator[tuple[str, ...]]:
    """Yield the rows for a `folder` with `images/` and a labelled `gcp_list.txt`. Both maps are cached in `work`."""
    file, free = folder / "gcp_list.txt", work / f"{folder.name}.map"
    if not free.exists():
        run(folder / "images", "--map", free, "--no-position-priors")
    control, errors = read_gcp(file), []
    for point in (point for point in control.points if len(point.marks) >= _MIN_MARKS):
        lines, marked = file.read_text().splitlines(), {mark.line for mark in point.marks}
        text = "\n".join(f"{line}\tcheck" if n in marked else line for n, line in enumerate(lines, 1))
        row = next(row for row in _fit(free, text, work).points if row.name == point.name)
        if row.east_m is None or row.north_m is None:
            yield point.name, "left out", f"not measured: {row.cause}"
            continue
        errors.append((np.hypot(row.east_m, row.north_m), abs(row.up_m or 0.0)))
        yield point.name, "left out", _lengths(*errors[-1])
    yield "median", "left out", _lengths(*np.median(errors, axis=0))

    rows = [row for row in _fit(free, file.read_text(), work).points if row.model == 0 and row.up_m is not None]
    peer = _by_colmap(folder / "images", work / f"{folder.name}.colmap")
    theirs = {row.name: xyz for row in rows if (xyz := _intersect(peer, control, row)) is not None}
    rows = [row for row in rows if row.name in theirs]
    places = np.array([row.position for row in rows], float)
    surveyed = to_enu(places, (places[0, 0], places[0, 1], places[0, 2]))
    ours, colmap = surveyed + [(row.east_m, row.north_m, row.up_m) for row in rows], np.array(list(theirs.values()))
    for name, source, target in (
        ("covimap against the survey", ours, surveyed),
        ("COLMAP against the survey", colmap, surveyed),
        ("COLMAP against covimap", colmap, ours),
    ):
        apart = align_points(source, target).points(source) - target
        sizes = np.median(np.hypot(apart[:, 0], apart[:, 1])), np.median(np.abs(apart[:, 2]))
        yield name, f"median of {len(rows)} points, after a similarity", _lengths(*map(float, sizes))


def _lengths(across_m: float, up_m: float) -> str:
    return f"{across_m:.3f} m horizontally, {up_m:.3f} m in height"


def _fit(free: Path, text: str, work: Path) -> ControlReport:
    """Fit a copy of the map to this control with the real command, and return the report."""
    copy, file = work / "fitted.map", work / "gcp_list.txt"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(free, copy)
    file.write_text(text)
    output = measure([COMMAND, "control", file, "--map", copy, "--json"]).output
    require_no_failures(read_status(MapFolder(copy), cameras=False).failures)
    return msgspec.convert(json.loads(output), ControlReport)


def _by_colmap(images: Path, out: Path) -> pycolmap.Reconstruction:
    """Return COLMAP's largest model, which shares no feature, match or solver with ours, and has no control."""
    if not (out / "0").exists():
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        pycolmap.logging.minloglevel = 2
        options = pycolmap.FeatureExtractionOptions()
        options.sift.max_num_features, options.sift.first_octave = _PEER_FEATURES, 0
        database, one = out / "database.db", pycolmap.CameraMode.SINGLE
        pycolmap.extract_features(database, images, camera_mode=one, extraction_options=options)
        pycolmap.match_exhaustive(database)
        pycolmap.incremental_mapping(database, images, out)
    return max(map(pycolmap.Reconstruction, out.glob("[0-9]*")), key=lambda model: model.num_reg_images())


def _intersect(model: pycolmap.Reconstruction, control: Control, row: PointResidual) -> np.ndarray | None:
    """Triangulate the point in COLMAP's model from its good marks."""
    good, normal, right, rays = {mark.line for mark in row.marks if mark.state == "good"}, 0.0, 0.0, 0
    for mark in (mark for point in control.points for mark in point.marks if mark.line in good):
        if (image := model.find_image_with_name(mark.image)) is not None and image.has_pose:
            local = np.append(image.camera.cam_from_img(np.array([mark.x, mark.y])), 1)
            ray = image.cam_from_world().rotation.matrix().T @ local / np.linalg.norm(local)
            across = np.eye(3) - np.outer(ray, ray)
            normal, right, rays = normal + across, right + across @ image.projection_center(), rays + 1
    return np.linalg.solve(normal, right) if rays >= 2 else None
