"""Map fountain's photos as people really have them, and compare with the clean ones.

python -m covimap.tools.bench.files DATA [CASE...] [--keep DIR]
"""

import argparse
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
import pycolmap
from PIL import Image
from PIL.ExifTags import Base

from covimap.protocol.cameras import turn_rotation
from covimap.protocol.names import safe_name
from covimap.tools.bench import running
from covimap.tools.bench.variants import (
    ENCODINGS,
    Maker,
    Tags,
    cropped,
    encoded,
    exif_block,
    oriented,
    raw_with_thumbnail,
    zoomed,
)
from covimap.tools.evaluation import accuracy
from covimap.tools.synthetic.paths import read_trajectory

# Fountain's focal length is about 1380 pixels.
_PHONE: Tags = {Base.Make: "Maker", Base.Model: "Phone", Base.FocalLength: 5.4, Base.FocalLengthIn35mmFilm: 32}
_SIZE: Tags = {Base.ExifImageWidth: 1536, Base.ExifImageHeight: 1024}
_CLUTTER = (".DS_Store", "._0000.jpg", "Thumbs.db", "0000.xmp", "0000.AAE")
_NAMES = ("a b.jpg", "café.JPG", "写真.jpg", os.fsdecode(b"caf\xe9.jpg"), "tab\there 100%.jpg", "#1.jpg")
_LONG_NAMES = ("/".join(["a long name " * 20] * 8) + ".jpg", "x" * 251 + ".jpg")


@dataclass(frozen=True)
class Variant:
    """A viewer shows the file turned clockwise by quarter `turns`. The photo's stem goes before a `suffix`."""

    make: Maker
    suffix: str = ".jpg"
    turns: int = 0
    name: str = ""


def _phone(tags: Tags, edit: Callable[[Image.Image], Image.Image] = lambda image: image, turns: int = 0) -> Variant:
    return Variant(lambda image: encoded(edit(image), tags={**_PHONE, **_SIZE, **tags}), turns=turns)


def _oriented(orientation: int, kind: str = "JPEG") -> Variant:
    return Variant(lambda image: oriented(image, orientation, kind), f".{kind.lower()}")


def _large(kind: str, orientation: int = 1) -> Variant:
    return Variant(lambda image: oriented(image.resize((12288, 8192)), orientation, kind), f".{kind.lower()}")


def _dslr(scale: int, recorded: int) -> Variant:
    """Return a variant reduced from `scale` times the size. `recorded` is the scale that EXIF gives for the image."""
    sensor: Tags = {Base.FocalLength: 20.0, Base.FocalPlaneResolutionUnit: 4, Base.FocalPlaneXResolution: 69.0 * scale}
    size = {tag: side * recorded for tag, side in _SIZE.items()}
    return Variant(lambda image: encoded(image, tags={Base.Model: "Camera", **sensor, **size}))


_CLEAN, _TAGGED = Variant(encoded), _phone({})
_ENCODED = [Variant(make, f"-{name}") for name, make in ENCODINGS.items()]
CASES: dict[str, Sequence[Variant]] = {
    "clean": [_CLEAN],
    "encodings-1": _ENCODED[:11],
    "encodings-2": _ENCODED[11:],
    "names": [Variant(encoded, name=name) for name in (*_NAMES, *_LONG_NAMES, "1/a.jpg", "2/a.jpg", "2/A.jpg")],
    "orientations": [*map(_oriented, range(1, 9)), _oriented(6, "HEIF"), _oriented(7, "AVIF"), _oriented(8, "TIFF")],
    "portraits": [
        _TAGGED,
        *(_phone({Base.Orientation: tag}, turns=turns) for tag, turns in ((6, 1), (8, 3), (3, 2))),
    ],
    "bad-exif": [
        _TAGGED,
        _CLEAN,
        _phone({Base.FocalLength: 0.0, Base.FocalLengthIn35mmFilm: 0, Base.Orientation: 0}),
        Variant(lambda image: encoded(image, exif=exif_block(_PHONE)[:40])),
    ],
    "resized": [_dslr(3, 3)],
    "focal-3x-long": [_dslr(3, 1)],
    "focal-2x-short": [_phone({Base.FocalLengthIn35mmFilm: 16})],
    "centre-crops": [_TAGGED, _TAGGED, _phone({}, lambda image: cropped(image, 0.6, 0.9))],
    "corner-crops": [_TAGGED, _TAGGED, _phone({}, lambda image: cropped(image, 0.7, 0.9, shift=1))],
    "untold-crops": [_CLEAN, _CLEAN, Variant(lambda image: encoded(cropped(image, 0.7, 0.9, shift=1)))],
    "digital-zoom": [_TAGGED, _TAGGED, _phone({Base.DigitalZoomRatio: 1.5}, lambda image: zoomed(image, 1.5))],
    "untold-zoom": [_TAGGED, _TAGGED, _phone({}, lambda image: zoomed(image, 1.2))],
    "lenses": [
        _TAGGED,
        _phone({Base.FocalLength: 9.0, Base.FocalLengthIn35mmFilm: 48}, lambda image: zoomed(image, 1.5)),
    ],
    "100-megapixels": [_large("JPEG"), _large("PNG"), _large("PNG"), _large("JPEG", 6), *[_CLEAN] * 7],
}


def _write(case: str, photos: Path, folder: Path) -> Iterator[tuple[str, str, int]]:
    """Yields each photo's file name, its stem in the truth, and its turns."""
    for photo, variant in zip(sorted(photos.iterdir()), cycle(CASES[case]), strict=False):
        path = folder / (name := variant.name or photo.stem + variant.suffix)
        path.parent.mkdir(parents=True, exist_ok=True)
        with Image.open(photo) as image:
            path.write_bytes(variant.make(image.convert("RGB")))
        yield name, photo.stem, variant.turns


def _litter(photo: Path, folder: Path) -> None:
    """Add four files that must be rejected, and others that must be skipped."""
    with Image.open(photo) as image:
        bad = {"raw.jpg": raw_with_thumbnail(image), "tiny.jpg": encoded(image.resize((24, 16)))}
    for name, data in (bad | {"empty.jpg": b"", "cut.jpg": photo.read_bytes()[:50_000]}).items():
        (folder / name).write_bytes(data)
    for name in _CLUTTER:
        (folder / name).write_bytes(b"clutter")
    (folder / "loop").symlink_to(folder)


def _colour_error(model: pycolmap.Reconstruction, image: pycolmap.Image, folder: Path) -> float:
    """Return the median difference in grey between points and the pixels where COLMAP would look for them."""
    bitmap = pycolmap.Bitmap.read(folder / image.name, as_rgb=True)
    if bitmap is None or (bitmap.width, bitmap.height) != (image.camera.width, image.camera.height):
        return np.inf
    points = [model.points3D[seen.point3D_id] for seen in image.points2D]
    xy = np.array([image.project_point(point.xyz) for point in points]).astype(int)
    column, row = np.clip(xy, 0, (bitmap.width - 1, bitmap.height - 1)).T
    greys = bitmap.to_array()[row, column].mean(axis=1)
    return float(np.median(np.abs(greys - [point.color.mean() for point in points])))


def measure(case: str, fountain: Path, work: Path) -> str:
    """Map one case and return its row of the table. The map and the export lie inside the input folder."""
    folder = work / case
    files = list(_write(case, fountain / "images", folder))
    if case == "names":
        _litter(min((fountain / "images").iterdir()), folder)
    arguments = folder, "--map", folder / "a.map", "--export", folder / "out"
    run = running.run(*arguments)
    if not run.status["models"]:
        return f"| {case} | 0 | {run.status['rejected']} | | | | {run.peak_mb:.0f} |"
    model = pycolmap.Reconstruction(folder / "out" / "sparse" / "0")
    known = {safe_name(name): (stem, turns) for name, stem, turns in files}
    known["2/a~2.jpg"] = known.get("2/a.jpg", ("", 0))  # names that differ only in case are kept apart
    known = {name + added: entry for added in (".jpg", ".png", "") for name, entry in known.items()}  # as exported
    poses = {
        known[image.name][0]: turn_rotation(-known[image.name][1]) @ image.cam_from_world().matrix()
        for image in model.images.values()
    }
    (folder / "out" / "names.json").write_text(json.dumps({name: stem for name, (stem, _) in known.items()}))
    result = accuracy(poses, read_trajectory(fountain / "truth.txt"))
    colours = max(_colour_error(model, image, folder / "out" / "images") for image in model.images.values())
    cells = result.posed, run.status["rejected"], f"{result.auc_3:.1f}", f"{1000 * result.ate:.1f}", f"{colours:.0f}"
    return f"| {case} | {' | '.join(map(str, cells))} | {run.peak_mb:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds fountain/")
    parser.add_argument("cases", nargs="*", help=f"all by default: {', '.join(CASES)}")
    parser.add_argument("--keep", type=Path, help="a new folder for the files, maps and exports")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print("| case | posed | rejected | AUC@3 | ATE mm | colour error | peak MB |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases or CASES:
            print(measure(case, arguments.data / "fountain", arguments.keep or Path(scratch)), flush=True)


if __name__ == "__main__":
    main()
