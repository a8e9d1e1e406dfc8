"""Hand out the names of an export's files so that none collides with another, on any file system."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from pathlib import PurePosixPath

from covimap.protocol.names import shortened


def _folded(path: str) -> str:
    """Return the path as the laxest file system compares it: without case, composition, or a last dot or space."""
    text = unicodedata.normalize("NFD", unicodedata.normalize("NFD", path).upper().casefold())
    return "/".join(part.rstrip(". ") for part in text.split("/"))


class Namespace:
    """Allocates names. `paths` gives all the files that a name stands for, such as an image and its mask.

    The `folders` of the names are never renamed: a file that would lie in the place of one gives way.
    """

    def __init__(
        self, paths: Callable[[str], Sequence[str]] = lambda name: [name], folders: Iterable[str] = ()
    ) -> None:
        self._paths = paths
        inside = (PurePosixPath(path) for folder in folders for path in paths(str(PurePosixPath(folder, "a.jpg"))))
        self._taken = {_folded(str(parent)) for path in inside for parent in path.parents}

    def claim(self, name: str) -> bool:
        """Take the name if all its paths are free, and return whether they were."""
        wanted = set(map(_folded, self._paths(name)))
        if free := self._taken.isdisjoint(wanted):
            self._taken |= wanted
        return free

    def choose(self, stem: str, suffix: str = "") -> str:
        """Take and return the first free name of `stem.suffix`, `stem~2.suffix` and so on."""
        folder, slash, last = stem.rpartition("/")
        names = (folder + slash + shortened(f"{last}~{n}{suffix}" if n > 1 else last + suffix) for n in count(1))
        return next(filter(self.claim, names))
