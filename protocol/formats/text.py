"""The numbered lines of a text file in any usual encoding, and messages that name one."""

import codecs
import os
import re
import stat
import unicodedata
from contextlib import suppress
from pathlib import Path

from covimap.protocol.errors import CovimapError

_MAX_BYTES = 256 << 20
_MAX_QUOTED = 60
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, with which it begins
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")
_ACCENTED = re.compile(r"[\x00-\x7f]?[^\x00-\x7f]{1,200}")


class TextFile:
    """A decoded text file. `lines` holds those that are not blank, by their number from 1."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.text = _composed(_INVISIBLE.sub("", self._decode(self._read())))
        if "\0" in self.text:
            raise self.error("not a text file")
        lines = enumerate(re.split(r"\r{0,3}\n|\r", self.text), 1)
        self.lines = {number: line for number, line in lines if line.strip()}
        if not self.lines:
            raise self.error("the file is empty")

    def say(self, cause: str, line: int = 0) -> str:
        return f"{self.path}, line {line}: {cause}" if line else f"{self.path}: {cause}"

    def error(self, cause: str, line: int = 0) -> CovimapError:
        return CovimapError(self.say(cause, line))

    def _read(self) -> bytes:
        try:
            mode = self.path.stat().st_mode
            if not (stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
                raise self.error("not a file")
            with self.path.open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
        except OSError as error:
            raise self.error(str(error.strerror).lower()) from None
        if len(data) > _MAX_BYTES:
            raise self.error(f"larger than the limit of {_MAX_BYTES >> 20} MB")
        if data.startswith(_SPREADSHEETS):
            raise self.error("a spreadsheet or an archive, not text; save it as CSV")
        return data

    @staticmethod
    def _decode(data: bytes) -> str:
        """Decode a legacy code page as Western. Only names can differ in another, and `names` tries those."""
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
            encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
        if encoding is not None:
            return data.decode(encoding, "replace").rstrip("\0")
        for encoding in ("utf-8", "cp1252"):
            with suppress(UnicodeDecodeError):
                return data.rstrip(b"\0").decode(encoding)
        return data.rstrip(b"\0").decode("latin-1")


def _composed(text: str) -> str:
    """Return the text in Unicode's composed form, piece by piece: sorting a run of accents takes quadratic time."""
    return text if text.isascii() else _ACCENTED.sub(lambda piece: unicodedata.normalize("NFC", piece[0]), text)


def quoted(text: str) -> str:
    """Return the text in quotes, shortened to fit a message of one line."""
    text = " ".join(text.split())
    return repr(text if len(text) <= _MAX_QUOTED else text[:_MAX_QUOTED] + "...")
