"""Find the photo that a typed name means."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from covimap.protocol.formats.text import quoted

Item = TypeVar("Item")
NameScore = tuple[int, ...]  # higher for a name that agrees in more

MAX_CHARACTERS = 1024  # of a name or a path that someone has typed

_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{1,3}$|\.3gp$")
_CODE_PAGES = ("utf-8", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp1254", "cp850", "mac-roman")


@dataclass(frozen=True)
class _Parts:
    folders: tuple[str, ...]  # innermost first
    stem: str
    extension: str
    spelling: str

    @classmethod
    def of(cls, name: str) -> "_Parts":
        *folders, last = [p for p in re.split(r"[/\\]", unicodedata.normalize("NFC", name)) if p.strip(".")] or [""]
        stem = _EXTENSION.sub("", last.casefold())
        inward = tuple(folder.casefold() for folder in reversed(folders))
        return cls(inward, " ".join(stem.split()), last.casefold()[len(stem) :], last)

    @property
    def key(self) -> str:
        """The stem without leading zeros, which a spreadsheet drops from a number."""
        return self.stem.lstrip("0") if self.stem.isdigit() else self.stem


class Names(Generic[Item]):
    """An index of names. Letter case, the extension and folders count only where they tell two photos apart.

    Each entry is a name in the map, the path of its file or "", and what to return for it.
    """

    def __init__(self, entries: Iterable[tuple[str, str, Item]]) -> None:
        self._by_key: dict[str, list[tuple[str, _Parts, _Parts, Item]]] = defaultdict(list)
        for name, path, item in entries:
            parts = _Parts.of(name)
            self._by_key[parts.key].append((name, parts, _Parts.of(path or name), item))

    def find(self, typed: str) -> tuple[Item, NameScore] | None:
        """Return the item that the name means, and its score. Raises ValueError if several fit equally well."""
        if len(typed) > MAX_CHARACTERS:
            return None
        for wanted in map(_Parts.of, _readings(typed)):
            fits = [
                (_fit(wanted, named, stored), name, item)
                for name, named, stored, item in self._by_key.get(wanted.key, ())
                if all(a == b for a, b in zip(wanted.folders, named.folders, strict=False))
            ]
            if fits:
                best, *others = sorted(fits, key=lambda entry: entry[0], reverse=True)
                if others and others[0][0] == best[0]:
                    both = f"{quoted(best[1])} or {quoted(others[0][1])}"
                    raise ValueError(f"{quoted(typed)} may be {both}; give its folder and its extension")
                return best[2], best[0]
        return None


def _fit(wanted: _Parts, named: _Parts, stored: _Parts) -> NameScore:
    shared = 0
    while shared < len(wanted.folders) and wanted.folders[: shared + 1] == stored.folders[: shared + 1]:
        shared += 1
    same = wanted.extension == named.extension, wanted.stem == named.stem, wanted.spelling == named.spelling
    return shared, wanted.folders == named.folders, *same


def _readings(typed: str) -> Iterator[str]:
    """Yield the name, and what it would be had its file been read in another code page."""
    yield typed
    if not typed.isascii():
        for read_as in ("cp1252", "latin-1"):
            for meant in _CODE_PAGES:
                with suppress(UnicodeError):
                    yield typed.encode(read_as).decode(meant)
