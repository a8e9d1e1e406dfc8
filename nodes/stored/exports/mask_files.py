"""The files of `masks/` beside `images/`. COLMAP and nerfstudio want one for every image or for none."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path, PurePosixPath

import numpy as np

from covimap.nodes.sfm.decoding.masks import packed, unpacked
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import files_below
from covimap.protocol.manifest import read_manifest
from covimap.protocol.names import safe_name
from covimap.protocol.snapshot import PosedImage

FOLDER = "masks"


class Masks:
    """The `stored` masks of an export's `images`. It is false if none has one."""

    def __init__(self, stored: Mapping[int, bytes], images: Iterable[PosedImage]) -> None:
        ids = {image.id for image in images}
        self._stored: dict[int | None, bytes] = {image: mask for image, mask in stored.items() if image in ids}

    def __bool__(self) -> bool:
        return bool(self._stored)

    def file(self, image: PosedImage) -> bytes:
        """Return an image's mask as a 1-bit PNG of its size, all white if it has none."""
        try:
            return _at_size(self._stored.get(image.id), image.width, image.height)
        except CovimapError:
            raise CovimapError(f"the stored mask of {image.name} is damaged; feed it again with its mask") from None

    def pixels(self, image: PosedImage) -> np.ndarray:
        """Return an image's mask as (h, w) uint8: 255 where the image is used, else 0."""
        return unpacked(self.file(image)) * np.uint8(255)


@lru_cache(maxsize=1)  # a video's frames mostly share one
def _at_size(stored: bytes | None, width: int, height: int) -> bytes:
    return packed(np.ones((height, width), bool) if stored is None else unpacked(stored, (width, height)))


def stem_path(name: str) -> str:
    """Return where trainers look for the mask of the image with this name."""
    return f"{FOLDER}/{PurePosixPath(name).with_suffix('.png')}"


def colmap_mask_paths(name: str) -> list[str]:
    """Return where COLMAP looks for this image's mask, up to the first place that a file can have."""
    fits = safe_name(f"{name}.png") == f"{name}.png"
    return [f"{FOLDER}/{name}.png", *[stem_path(name)] * (not fits)]


def write_colmap_masks(masks: Masks, images: Mapping[str, PosedImage], staging: Path, out: Path) -> list[str]:
    """Write the masks of `images`, by exported name, into `staging`. Return lines for the user."""
    if _is_the_users(out):
        return [f"{out / FOLDER} holds files of your own, so no masks are written; for those, export to another folder"]
    for name, image in images.items():
        path = staging / colmap_mask_paths(name)[-1]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(masks.file(image))
    return []


def _is_the_users(out: Path) -> bool:
    """Return whether `masks/` holds the user's own files, which exported masks would replace or shadow."""
    manifest = read_manifest(out)
    written = (name for files in (manifest.files.values() if manifest else ()) for name in files)
    if not (out / FOLDER).is_dir() or any(name.startswith(f"{FOLDER}/") for name in written):
        return False
    return bool(files_below(out / FOLDER))
