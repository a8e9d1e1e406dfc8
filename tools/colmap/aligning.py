"""`model_aligner`."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
from pyproj import Transformer

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.formats.colmap_models import read_model
from covimap.protocol.formats.text import TextFile
from covimap.protocol.world import to_enu
from covimap.tools.colmap.converting import write_model
from covimap.tools.colmap.options import Options
from covimap.tools.database.reading import connect
from covimap.tools.terminal.reports import say

_TYPES = "custom", "ecef", "enu", "plane"
_DRAWS = 500
_PRIOR_QUERIES = (  # of COLMAP 4, 3.10 to 3.13, and before
    "SELECT name, position FROM images JOIN pose_priors ON corr_data_id = image_id",
    "SELECT name, position FROM images JOIN pose_priors USING (image_id)",
    "SELECT name, prior_tx, prior_ty, prior_tz FROM images",
)


def align(options: Options) -> None:
    """--input_path, --output_path, --ref_images_path or --database_path, --ref_is_gps and --alignment_type."""
    source, out = options.path("input_path"), options.path("output_path")
    listed, database = options.optional_path("ref_images_path"), options.optional_path("database_path")
    kind, is_gps = options.text("alignment_type", default="custom").lower(), options.flag("ref_is_gps", default=True)
    max_error = options.number("alignment_max_error", "robust_alignment_max_error", default=0.0)
    least, transform_path = options.integer("min_common_images", default=3), options.optional_path("transform_path")
    scaling = options.flag("estimate_scale", default=True)
    options.pass_over_the_rest()
    if kind not in _TYPES:
        raise UsageError(f"--alignment_type {kind} is not supported; choose from {', '.join(_TYPES)}")
    model = read_model(source)
    if kind == "plane":
        transform = _onto_plane(np.array([point.xyz for point in model.points3D.values()]).reshape(-1, 3), source)
    else:
        if (listed is None) == (database is None):
            raise UsageError("give either --ref_images_path or --database_path")
        places = _listed(listed) if listed else _priors(database or Path())
        images = [image for image in model.images.values() if image.has_pose and image.name in places]
        if len(images) < max(least, 3):
            raise CovimapError(f"{listed or database}: it places only {len(images)} of the model's images")
        goal, first = np.array([places[image.name] for image in images]), next(iter(places.values()))
        if is_gps:
            goal = (
                to_enu(goal, (first[0], first[1], first[2]))
                if kind == "enu"
                else np.column_stack(Transformer.from_crs(4979, 4978).transform(*goal.T))
            )
        centres = np.array([image.projection_center() for image in images])
        transform = _robust(centres, goal, max_error, scaling=scaling)
        errors = np.linalg.norm(transform.points(centres) - goal, axis=1)
        say(f"aligned {len(images)} images; mean error {errors.mean():.4g}, median {np.median(errors):.4g}")
    similarity = pycolmap.Sim3d(float(transform.scale), pycolmap.Rotation3d(transform.rotation), transform.translation)
    model.transform(similarity)
    write_model(model, out)
    if transform_path is not None:
        numbers = similarity.scale, *np.roll(similarity.rotation.quat, 1), *similarity.translation
        with explaining(f"{transform_path}: cannot be written"):
            transform_path.write_text(" ".join(f"{number:.17g}" for number in numbers) + "\n")


def _listed(path: Path) -> dict[str, np.ndarray]:
    file, places = TextFile(path), {}
    for number, line in file.lines.items():
        name, *cells = line.strip().rsplit(maxsplit=3)
        try:
            places[name] = np.array(cells, float).reshape(3)
        except ValueError:
            if not name.startswith("#"):
                raise file.error("a line is a name and three numbers", number) from None
        if not np.isfinite(places.get(name, 0)).all():
            raise file.error("has numbers that are not finite", number)
    return places


def _priors(path: Path) -> dict[str, np.ndarray]:
    with explaining(f"{path}: cannot read the database"), closing(connect(path)) as connection:
        for query in _PRIOR_QUERIES:
            try:
                rows = connection.execute(query).fetchall()
            except sqlite3.Error:
                continue
            places = {
                name: np.frombuffer(rest[0], "<f8") if len(rest) == 1 else np.array(rest, float) for name, *rest in rows
            }
            return {name: place for name, place in places.items() if np.isfinite(place).all()}
    raise CovimapError(f"{path}: not a usable COLMAP database")


def _robust(centres: np.ndarray, goal: np.ndarray, max_error: float, *, scaling: bool) -> Similarity:
    """Fit by RANSAC, or to all the places if there is no limit on their errors."""

    def fit(rows: np.ndarray) -> Similarity:
        found = align_points(centres[rows], goal[rows])
        if scaling:
            return found
        return Similarity(
            np.asarray(1.0), found.rotation, goal[rows].mean(axis=0) - found.rotation @ centres[rows].mean(axis=0)
        )

    def inliers(rows: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.linalg.norm(fit(rows).points(centres) - goal, axis=1) <= max_error)

    if max_error <= 0:
        return fit(np.arange(len(goal)))
    random = np.random.default_rng(0)
    best = max((inliers(random.choice(len(goal), 3, replace=False)) for _ in range(_DRAWS)), key=len)
    if len(best) < 3:
        raise CovimapError(f"no three images fit their places to within {max_error:g}")
    return fit(max(best, inliers(best), key=len))


def _onto_plane(xyz: np.ndarray, source: Path) -> Similarity:
    """Return the motion that puts the points' middle at the origin, and their principal plane on x and y."""
    if len(xyz) < 3:
        raise CovimapError(f"{source}: the model has too few points for a plane")
    middle = np.median(xyz, axis=0)
    first, second, _ = np.linalg.svd(xyz - middle, full_matrices=False)[2]
    rotation = np.array([first, second, np.cross(first, second)])
    return Similarity(np.asarray(1.0), rotation, -rotation @ middle)
