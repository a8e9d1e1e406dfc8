"""Export a map's models. Slow libraries are imported by the formats that need them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from covimap.nodes.stored.exports.credits import credits_of
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.exports.namespace import Namespace
from covimap.nodes.stored.exports.ply import write_ply
from covimap.nodes.stored.exports.point_quality import determined_points
from covimap.nodes.stored.exports.publishing import check_target, publishing
from covimap.nodes.stored.exports.stripping import without_metadata
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import seen_by, snapshots_of
from covimap.protocol import tables
from covimap.protocol.control import ControlReport
from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.folder import MapFolder
from covimap.protocol.plurals import agreeing, count
from covimap.protocol.snapshot import ModelSnapshot, PosedImage
from covimap.protocol.store import reading

if TYPE_CHECKING:
    from covimap.nodes.stored.exports.framing import Framed
    from covimap.nodes.stored.exports.rolling_shutter import ShutterWarp

_FILE_SUFFIXES = {
    Format.PLY: (".ply",),
    Format.TUM: (".txt", ".tum"),
    Format.KITTI: (".txt", ".kitti"),
    Format.LAZ: (".laz",),
    Format.GEOJSON: (".geojson", ".json"),
}
_FOR_TRAINING = (Format.SPLAT, Format.NERFSTUDIO)
_UNDISTORTED = (*_FOR_TRAINING, Format.DENSE)
_MAX_DOWNSCALE = 32
_DENSE_MAPS = ("depth_maps", "normal_maps", "consistency_graphs")


@dataclass(frozen=True)
class ExportOptions:
    kind: Format = Format.COLMAP
    images: bool = True  # write the photos beside a COLMAP model
    described_only: bool = False
    align: Align = Align.NONE
    model: int | None = None  # this one alone; a trainer gets model 0 otherwise
    crs: str | None = None  # a projected system, or "utm"
    min_images: int = 1  # of a model, with every posed frame, as `status` counts them
    downscale: tuple[int, ...] = ()  # factors by which a trainer's images are reduced too
    strip_metadata: bool = False

    @property
    def frame(self) -> Align:
        """The alignment in effect. A coordinate system and GeoJSON imply GPS."""
        return Align.GPS if self.crs is not None or self.kind is Format.GEOJSON else self.align

    def check(self) -> None:
        if self.align in (Align.UPRIGHT, Align.SUBJECT) and self.frame is Align.GPS:
            cause = "--crs and --format geojson place the map on Earth"
            raise UsageError(f"{cause}, so they do not go with --align {self.align}")
        if self.downscale and self.kind not in _FOR_TRAINING:
            raise UsageError("--downscale is for --format splat and --format nerfstudio")
        if not all(isinstance(factor, int) and 2 <= factor <= _MAX_DOWNSCALE for factor in self.downscale):
            raise UsageError(f"--downscale takes whole numbers from 2 to {_MAX_DOWNSCALE}")
        if self.crs is not None:
            from covimap.nodes.stored.exports.projected import check_crs

            check_crs(self.crs)


class _Originals:
    """The stored files. A running service may delete one at any moment."""

    def __init__(self, stored: StoredMap) -> None:
        self._folder, self.photos, self.masks = stored.folder, stored.photos.all(), tables.MASKS.by_id(stored.ingest)
        self.warps: dict[int | None, ShutterWarp] = {}

    def read(self, image: PosedImage) -> bytes | None:
        if image.id is None or image.id not in self.photos:
            return None
        path = self._folder.original(self.photos[image.id].digest)
        try:
            return path.read_bytes()
        except OSError as error:
            with reading(self._folder.store("ingest")) as txn:
                if tables.PHOTOS.has(txn, image.id):
                    raise CovimapError(f"{path}: cannot read the stored {image.name}: {error.strerror}") from None
        return None


def check_export(out: Path, options: ExportOptions) -> None:
    """Raise if this export is bound to fail. A command calls it before the work that it will export."""
    options.check()
    check_target(out.parent if _names_a_file(out, options.kind) else out)


def _names_a_file(out: Path, kind: Format) -> bool:
    return out.suffix.lower() in _FILE_SUFFIXES.get(kind, ()) and not out.is_dir()


def export(
    folder: MapFolder, out: Path, options: ExportOptions, say: Callable[[str], None] = lambda line: None
) -> list[ModelSnapshot]:
    """Write a consistent snapshot of the map, and return it. `say` is told what the next tool's user must know."""
    options.check()
    with StoredMap.open(folder) as stored:
        models, originals, framed = _choose(stored, options), _Originals(stored), None
        control = tables.CONTROL_REPORT.get(stored.mapping) or ControlReport()
        credits = credits_of(stored, models)
        _note_shutters(stored, models, originals, options.kind, say)
    del stored  # with the rows that it has decoded
    if options.frame is not Align.NONE:
        from covimap.nodes.stored.exports.framing import frame_models

        framed = frame_models(
            models, originals.photos, control, options.frame, options.crs, options.kind, options.model or 0
        )
        models = framed.models
        for remark in framed.remarks:
            say(remark)
    elif options.kind is Format.LAZ:
        say("the points are in the map's own frame, at no known scale; for a GIS, add --crs utm")
    if options.described_only:
        models = [replace(model, images=[image for image in model.images if image.id is not None]) for model in models]
    if options.kind in _FILE_SUFFIXES:
        _export_files(_writers(models, options.kind, framed), out, options.kind, framed, credits)
        return models
    remarks: list[str] = []
    with publishing(out, Format.COLMAP) as staging:  # these formats all have images/, so each replaces the others
        if options.kind in _UNDISTORTED:
            _write_undistorted(models[0], originals, staging, options)
        else:
            remarks = _write_colmap(models, originals, staging, out, options)
        if framed:
            (staging / "alignment.json").write_bytes(framed.report())
        if credits:
            (staging / "credits.txt").write_text(credits, "utf-8")
    for maps in _DENSE_MAPS if options.kind is Format.DENSE else ():  # COLMAP does not make them, and they hold no file
        with explaining(f"{out}: cannot write the export"):
            (out / "stereo" / maps).mkdir(exist_ok=True)
    for remark in remarks:
        say(remark)
    return models


def _note_shutters(
    stored: StoredMap, models: list[ModelSnapshot], originals: _Originals, kind: Format, say: Callable[[str], None]
) -> None:
    """Say which images had a rolling shutter, and find the warps of those that are to be resampled."""
    ids = (image.id for model in models for image in model.images if image.id is not None)
    rolling = [image for image in ids if (known := stored.placements.get(image)) and any(known.velocity)]
    if rolling and kind not in (Format.PLY, Format.LAZ):
        from covimap.nodes.stored.exports.rolling_shutter import shutter_remark, shutter_warp

        say(shutter_remark(stored, rolling, resampled=kind in _UNDISTORTED))
        originals.warps = {image: shutter_warp(stored, image) for image in rolling if kind in _UNDISTORTED}


def _choose(stored: StoredMap, options: ExportOptions) -> list[ModelSnapshot]:
    folder, models = stored.folder, snapshots_of(stored)
    if not models:
        raise CovimapError(f"{folder.path}: the map has no model to export; `covimap status --images` says why")
    first = options.model or 0
    if not 0 <= first < len(models):
        raise CovimapError(f"{folder.path}: there is no model {first}; the last is {len(models) - 1}")
    if options.model is not None or options.kind in _UNDISTORTED:
        models = [models[first]]
    if (size := len(models[0].images)) < options.min_images:
        which = f"model {first}" if first else "the largest model"
        raise CovimapError(
            f"{folder.path}: nothing to export: {which} has {count(size, 'image')}, "
            f"and --min-images asks for {options.min_images:,}"
        )
    return [model for model in models if len(model.images) >= options.min_images]


def _writers(models: list[ModelSnapshot], kind: Format, framed: "Framed | None") -> dict[str, Callable[[Path], None]]:
    """Return the function that writes each file, by the file's name."""
    points = map(determined_points, models) if kind in (Format.PLY, Format.LAZ) else ()
    clouds = {f"points-{n}.{kind}" if n else f"points.{kind}": (n, cloud) for n, cloud in enumerate(points)}
    if kind is Format.PLY:
        return {
            name: partial(write_ply, cloud, comments=framed.comments(n) if framed else ())
            for name, (n, cloud) in clouds.items()
        }
    if kind is Format.LAZ:
        from covimap.nodes.stored.exports.laz import write_laz

        return {
            name: partial(write_laz, cloud, framed.crs(n) if framed else None) for name, (n, cloud) in clouds.items()
        }
    if kind is Format.GEOJSON:
        from covimap.nodes.stored.exports.geojson import write_geojson

        assert framed is not None
        return {"cameras.geojson": partial(write_geojson, framed.features(models))}

    from covimap.nodes.stored.exports.trajectories import trajectories, write_kitti, write_tum

    write = write_tum if kind is Format.TUM else write_kitti
    return {f"{stem}.{kind}.txt": partial(write, images) for stem, images in trajectories(models).items()}


def _export_files(
    writers: dict[str, Callable[[Path], None]], out: Path, kind: Format, framed: "Framed | None", credits: str
) -> None:
    """Write files into the folder `out`. If that names a file, it is the first, and the others get numbers."""
    if _names_a_file(out, kind):
        with publishing(out.parent, f"beside {out.name}", named=out.name) as staging:
            for number, writer in enumerate(writers.values()):
                writer(staging / (f"{out.stem}-{number}{out.suffix}" if number else out.name))
            if credits:
                (staging / f"{out.name}.credits.txt").write_text(credits, "utf-8")
        return
    with publishing(out, kind) as staging:
        for name, writer in writers.items():
            writer(staging / name)
        if framed:
            (staging / f"alignment.{kind}.json").write_bytes(framed.report())
        if credits:
            (staging / f"credits.{kind}.txt").write_text(credits, "utf-8")


def _write_undistorted(model: ModelSnapshot, originals: _Originals, out: Path, options: ExportOptions) -> None:
    from covimap.nodes.stored.exports import training
    from covimap.nodes.stored.exports.mask_files import Masks

    masks = Masks(originals.masks, model.images)
    images = training.write_undistorted(model, originals.read, masks, out, originals.warps, options.downscale)
    writers = {Format.SPLAT: training.write_splat, Format.NERFSTUDIO: training.write_nerfstudio}
    writers.get(options.kind, training.write_dense_workspace)(_seen_by(model, images), out)


def _write_colmap(
    models: list[ModelSnapshot], originals: _Originals, staging: Path, out: Path, options: ExportOptions
) -> list[str]:
    """Write COLMAP models. Return a line for each way in which `images/` and `masks/` differ from the map."""
    from covimap.nodes.stored.exports.colmap import text_name, write_colmap

    text = options.kind is Format.COLMAP_TEXT
    remarks: list[str] = []
    if options.images:
        models, remarks = _write_images(
            models, originals, staging, out, text_name if text else str, options.strip_metadata
        )
    elif text:
        models = _with_distinct_text_names(models)
    for number, model in enumerate(models):
        write_colmap(model, staging / "sparse" / str(number), text=text)
    return remarks


def _with_distinct_text_names(models: list[ModelSnapshot]) -> list[ModelSnapshot]:
    """Return the models with a number on any name whose spelling as text is another's."""
    from covimap.nodes.stored.exports.colmap import text_name

    space = Namespace(lambda name: [text_name(name)])

    def named(image: PosedImage) -> PosedImage:
        return image if space.claim(image.name) else replace(image, name=space.choose(image.name))

    return [replace(model, images=list(map(named, model.images))) for model in models]


def _write_images(
    models: list[ModelSnapshot],
    originals: _Originals,
    staging: Path,
    out: Path,
    spelled: Callable[[str], str],
    strip: bool,
) -> tuple[list[ModelSnapshot], list[str]]:
    """Write `images/` and `masks/`, with each name as the model's format has it `spelled`.

    Returns the models with the names of their files, less any image that was removed or retired a moment ago, and
    lines for the user.
    """
    from covimap.nodes.stored.exports.image_files import FileNames, write_image
    from covimap.nodes.stored.exports.mask_files import Masks, colmap_mask_paths, write_colmap_masks

    images = [image for model in models for image in model.images]
    masks = Masks(originals.masks, images)

    def paths(name: str) -> list[str]:
        return [f"images/{spelled(name)}", *(colmap_mask_paths(spelled(name)) if masks else ())]

    names, extended, numbered = FileNames([image.name for image in images], paths), list[str](), list[str]()

    def written(image: PosedImage) -> PosedImage | None:
        if image.id is None:
            return replace(image, name=names.choose(image.name))
        if (data := originals.read(image)) is None:
            return None
        plain = originals.photos[image.id].plain
        if (name := names.choose(image.name, data, plain=plain)) != image.name:
            same_kind = PurePosixPath(name).suffix == PurePosixPath(image.name).suffix
            (numbered if same_kind else extended).append(f"{image.name} is {name}")
        write_image(without_metadata(data) if strip and plain else data, staging / paths(name)[0], plain=plain)
        return replace(image, name=name)

    models = [_seen_by(model, list(filter(None, map(written, model.images)))) for model in models]
    images, remarks = [image for model in models for image in model.images], []
    of_names = f"of {count(len(images), 'name')}"
    if extended:
        remarks.append(f"{len(extended)} {of_names} gained an extension that fits the file: {extended[0]}")
    if numbered:
        remarks.append(f"{len(numbered)} {of_names} gained a number, to keep their files apart: {numbered[0]}")
    if bare := sum(image.id is None for image in images):
        what = agreeing(bare, "is of a video frame that has", "are of video frames that have")
        remarks.append(
            f"{bare} of {len(images)} poses {what} no file in images/; "
            "for a tool that reads every image, add --described-only"
        )
    if masks:
        remarks += write_colmap_masks(masks, {spelled(i.name): i for i in images if i.id is not None}, staging, out)
    return models, remarks


def _seen_by(model: ModelSnapshot, images: list[PosedImage]) -> ModelSnapshot:
    if not images:
        raise CovimapError("a model was removed during the export; export again")
    return seen_by(model, images)
