"""Export a map's models."""

import shutil
from pathlib import Path

from covimap.nodes.query.formats import Format
from covimap.nodes.query.ply import write_ply
from covimap.nodes.query.publishing import publishing
from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.snapshot import Reconstruction, read_models
from covimap.protocol.store import reading


def export(folder: MapFolder, out: Path, kind: Format = Format.COLMAP, *, images: bool = True) -> list[Reconstruction]:
    """Write a consistent snapshot of the map, and return it."""
    models = read_models(folder)
    if not models:
        raise CovimapError(f"{folder.path}: the map has no model to export; `covimap status --images` says why")
    if kind is Format.PLY:
        _export_ply(models, out)
        return models

    from covimap.nodes.query.colmap import text_name, write_colmap  # pycolmap is slow to import

    text = kind is Format.COLMAP_TEXT
    with publishing(out, "colmap") as staging:
        for number, model in enumerate(models):
            write_colmap(model, staging / "sparse" / str(number), text=text)
            for image in model.images if images else ():
                _write_image(folder, image.id, staging / "images" / (text_name(image.name) if text else image.name))
    return models


def _export_ply(models: list[Reconstruction], out: Path) -> None:
    """`out` names a folder, or the file of the largest model."""
    if out.suffix.lower() == ".ply" and not out.is_dir():
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            for number, model in enumerate(models):
                write_ply(model, out.with_stem(f"{out.stem}-{number}") if number else out)
        except OSError as error:
            raise CovimapError(f"{out}: cannot write the export: {error.strerror}") from None
        return
    with publishing(out, "ply") as staging:
        for number, model in enumerate(models):
            write_ply(model, staging / (f"points-{number}.ply" if number else "points.ply"))


def _write_image(folder: MapFolder, image: int, path: Path) -> None:
    """The pixels that the pose refers to: the original where every reader shows it upright, else an upright copy."""
    with reading(folder.store("ingest")) as txn:
        photo = tables.PHOTOS.get(txn, image)
    if photo is None:
        raise CovimapError(f"{folder.path}: an image was removed during the export; export again")
    path.parent.mkdir(parents=True, exist_ok=True)
    if photo.plain:
        shutil.copyfile(folder.original(photo.digest), path)
        return

    from PIL import Image

    from covimap.nodes.common.pictures import Picture

    upright = Image.fromarray(Picture(folder.original(photo.digest).read_bytes()).pixels())
    kind = Image.registered_extensions().get(path.suffix.lower())
    upright.save(path, kind if kind in ("PNG", "TIFF", "BMP", "WEBP") else "JPEG", **({} if kind == "TIFF" else {"quality": 95}))
