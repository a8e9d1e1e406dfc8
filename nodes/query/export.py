"""Export a map's models."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from covimap.nodes.query.formats import Format
from covimap.nodes.query.ply import write_ply
from covimap.nodes.query.publishing import publish_file, publishing
from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.snapshot import Reconstruction, read_models
from covimap.protocol.store import reading

_FILE_SUFFIXES = {Format.PLY: (".ply",), Format.TUM: (".txt", ".tum"), Format.KITTI: (".txt", ".kitti")}


@dataclass(frozen=True)
class ExportOptions:
    kind: Format = Format.COLMAP
    images: bool = True  # write the photos beside a COLMAP model
    described_only: bool = False


def export(folder: MapFolder, out: Path, options: ExportOptions) -> list[Reconstruction]:
    """Write a consistent snapshot of the map, and return it."""
    models = read_models(folder)
    if not models:
        raise CovimapError(f"{folder.path}: the map has no model to export; `covimap status --images` says why")
    if options.described_only:
        models = [replace(model, images=[image for image in model.images if image.id is not None]) for model in models]
    if options.kind in _FILE_SUFFIXES:
        _export_files(models, out, options.kind)
    else:
        _export_colmap(folder, models, out, options)
    return models


def _export_files(models: list[Reconstruction], out: Path, kind: Format) -> None:
    """`out` names a folder, or the first file, beside which any others get numbers."""
    writers: dict[str, Callable[[Path], None]]
    if kind is Format.PLY:
        writers = {
            f"points-{n}.ply" if n else "points.ply": partial(write_ply, model) for n, model in enumerate(models)
        }
    else:
        from covimap.nodes.query.trajectories import trajectories, write_kitti, write_tum

        write = write_tum if kind is Format.TUM else write_kitti
        writers = {f"{stem}.{kind}.txt": partial(write, images) for stem, images in trajectories(models).items()}
    if out.suffix.lower() in _FILE_SUFFIXES[kind] and not out.is_dir():
        for number, writer in enumerate(writers.values()):
            publish_file(out.with_stem(f"{out.stem}-{number}") if number else out, writer)
        return
    with publishing(out, kind) as staging:
        for name, writer in writers.items():
            writer(staging / name)


def _export_colmap(folder: MapFolder, models: list[Reconstruction], out: Path, options: ExportOptions) -> None:
    from covimap.nodes.query.colmap import text_name, write_colmap  # pycolmap is slow to import

    text = options.kind is Format.COLMAP_TEXT
    with publishing(out, Format.COLMAP) as staging:
        for number, model in enumerate(models):
            write_colmap(model, staging / "sparse" / str(number), text=text)
            for image in model.images if options.images else ():
                if image.id is not None:
                    _write_image(folder, image.id, staging / "images" / (text_name(image.name) if text else image.name))


def _write_image(folder: MapFolder, image: int, path: Path) -> None:
    """The pixels that the pose refers to: the original where every reader shows it upright, else an upright copy."""
    with reading(folder.store("ingest")) as txn:
        photo = tables.PHOTOS.get(txn, image)
    if photo is None:  # it was removed or retired a moment ago
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    if photo.plain:
        shutil.copyfile(folder.original(photo.digest), path)
        return

    from covimap.nodes.common.pictures import Picture, save_pixels

    save_pixels(Picture(folder.original(photo.digest).read_bytes()).pixels(), path)
