"""A stored map, whether or not a service runs on it."""

import logging
import os
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TypeVar

import numpy as np

from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.judgements import refresh
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.cameras import parse_camera
from covimap.protocol.errors import UsageError
from covimap.protocol.feeding.arrays import encode_pixels
from covimap.protocol.feeding.sources import file_source
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Localisation
from covimap.protocol.status import Status
from covimap.tools.api.models import Model, read_models
from covimap.tools.locating import Locating, locate_file, open_locator

Choice = TypeVar("Choice", bound=StrEnum)
PathLike = str | os.PathLike[str]

log = logging.getLogger("covimap")


def _choice(kind: type[Choice], value: str) -> Choice:
    try:
        return kind(value)
    except ValueError:
        raise UsageError(f"{kind.__name__.lower()} {value!r}: choose from {', '.join(kind)}") from None


class Map:
    """`models` and `status` are read anew each time, so they follow a running service."""

    def __init__(self, path: PathLike, launch: PathLike | None = None) -> None:
        self._folder, self._launch = MapFolder.open(path), None if launch is None else Path(launch)
        self._locator: Locating | None = None

    def __repr__(self) -> str:
        return f"covimap.open({str(self._folder.path)!r})"

    @property
    def models(self) -> list[Model]:
        return read_models(self._folder)

    @property
    def status(self) -> Status:
        refresh(self._folder)
        return read_status(self._folder)

    def locate(self, image: PathLike | np.ndarray, *, camera: str | None = None) -> Localisation:
        """Return the pose of a photo, given as a file or as uint8 pixels. The map does not change."""
        parsed = parse_camera(camera)
        self._locator = self._locator or open_locator(self._folder, self._launch)
        if isinstance(image, np.ndarray):
            return self._locator("array.png", encode_pixels(image, "the array"), parsed)
        return locate_file(self._locator, file_source(Path(image), Path(image).name), parsed)

    def export(
        self,
        out: PathLike,
        *,
        format: str = "colmap",
        images: bool = True,
        described_only: bool = False,
        align: str = "none",
        crs: str | None = None,
        model: int | None = None,
        min_images: int = 1,
        downscale: Sequence[int] = (),
        strip_metadata: bool = False,
    ) -> None:
        """Write what `covimap export` does, with its options by the same names. Its remarks are logged."""
        from covimap.nodes.stored.exports.export import ExportOptions, export

        kind, frame = _choice(Format, format), _choice(Align, align)
        options = ExportOptions(
            kind, images, described_only, frame, model, crs, min_images, tuple(downscale), strip_metadata
        )
        export(self._folder, Path(out), options, lambda remark: log.warning("%s", remark))


def open(path: PathLike, *, launch: PathLike | None = None) -> Map:
    """Open a stored map. It needs its `launch` file for `locate` only if that chose another global descriptor."""
    return Map(path, launch)
