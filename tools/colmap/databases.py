"""Open a COLMAP database for writing. pycolmap does that, so that its schema is COLMAP's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pycolmap

from covimap.protocol.errors import CovimapError, describe_error


@contextmanager
def writing(path: Path, *, create: bool = False) -> Iterator[pycolmap.Database]:
    if not (path.is_file() or (create and path.parent.is_dir() and not path.exists())):
        raise CovimapError(f"{path}: {'its folder does not exist' if create else 'no such database'}")
    try:
        database = pycolmap.Database.open(path)
    except (RuntimeError, ValueError) as error:
        raise CovimapError(f"{path}: not a usable COLMAP database: {describe_error(error)}") from None
    try:
        yield database
    finally:
        database.close()
