"""Parse numbers, lengths and angles as people write them. Each reader raises ValueError with the cause."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048, "usft": 1200 / 3937, "ftus": 1200 / 3937}

_BLANK = re.compile(r"|-+|\?|nan|#?n/?a|n\.a\.|null|none", re.I)
_PLAIN = re.compile(r"[-+]?(\d+((?P<decimal>[.,])\d*)?|(?P<leading>[.,])\d+)(e[-+]?\d{1,3})?", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[., '])\d{3}((?P=group)\d{3})*((?!(?P=group))(?P<decimal>[.,])\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_LENGTH = re.compile(rf"(?P<number>.*?\d) ?(?P<unit>{'|'.join(METRES)})( (?P<side>above|below) sea level)?", re.I)
_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[-+])?(?P<degrees>{_PART})"
    rf"(?: ?(?:°|deg|d|:| ) ?(?:(?P<minutes>{_PART})(?: ?[': ] ?(?:(?P<seconds>{_PART}) ?(?:\"|'')?)?)?)?)?"
    r" ?(?P<after>[NSEW])?",
    re.I,
)
_LOOKALIKES = str.maketrans("\u2212\u2013\u2014\u2019\u2032\u2033\u201d\u00ba\u02da", "---''\"\"°°")
_MAX_CHARACTERS = 100  # of a number, a length or an angle; the patterns see no more
_MOST_ROUNDED = 1e4  # above this, a number whose exponent outruns its digits has lost some


def _tidy(cell: str) -> str:
    text = " ".join(cell.split())
    if len(text) > _MAX_CHARACTERS:
        return "too long"
    return text if text.isascii() else " ".join(unicodedata.normalize("NFKC", text.translate(_LOOKALIKES)).split())


@lru_cache(1024)
def is_blank(cell: str) -> bool:
    return bool(_BLANK.fullmatch(_tidy(cell)))


@lru_cache(1024)
def is_numeric(cell: str) -> bool:
    """Return whether the cell has the form of a number, a length or an angle."""
    text = _tidy(cell)
    if length := _LENGTH.fullmatch(text):
        text = length["number"]
    angle = _ANGLE.fullmatch(text)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text) or (angle and re.search(r"[^-+\d., ]", text)))


class Numbers:
    """Reads `1,234` by what the file's other `cells` show of its decimal mark."""

    def __init__(self, cells: Iterable[str]) -> None:
        self._decimal: set[str | None] = set()
        self._grouping: set[str] = set()
        for text in map(_tidy, cells):
            if _EITHER.fullmatch(text):
                continue
            if plain := _PLAIN.fullmatch(text):
                self._decimal.add(plain["decimal"] or plain["leading"])
            elif grouped := _GROUPED.fullmatch(text):
                self._decimal.add(grouped["decimal"])
                self._grouping.add(grouped["group"])

    def number(self, cell: str) -> float:
        text = _tidy(cell)
        if either := _EITHER.fullmatch(text):
            mark = either["mark"]
            if mark in self._grouping and mark not in self._decimal:
                return float(text.replace(mark, ""))
            if mark in self._grouping or (mark not in self._decimal and self._decimal - {None}):
                whole, fraction = text.split(mark)
                raise ValueError(f"may be {whole}{fraction} or a decimal; write all numbers with one decimal mark")
        if not _PLAIN.fullmatch(text):
            if not (grouped := _GROUPED.fullmatch(text)):
                raise ValueError("is not a number")
            text = text.replace(grouped["group"], "")
        exact = Decimal(text.replace(",", "."))
        if not math.isfinite(value := float(exact)):
            raise ValueError("is too large")
        if abs(value) > _MOST_ROUNDED and int(exact.as_tuple().exponent) > 0:
            raise ValueError("has lost digits, as a spreadsheet shows it; save it in full")
        return value

    def length(self, cell: str, unit_m: float) -> float:
        """Return a length in metres. `unit_m` is for a cell that names no unit."""
        if length := _LENGTH.fullmatch(_tidy(cell)):
            sign = -1 if (length["side"] or "").lower() == "below" else 1
            return sign * self.number(length["number"]) * METRES[length["unit"].lower()]
        return self.number(cell) * unit_m

    def angle(self, cell: str, letters: str) -> float:
        """Return an angle in degrees, from a decimal or from minutes and seconds. `letters` is NS or EW."""
        if not (parts := _ANGLE.fullmatch(_tidy(cell))):
            return self.number(cell)
        degrees, minutes, seconds = (
            float((parts[name] or "0").replace(",", ".")) for name in ("degrees", "minutes", "seconds")
        )
        letter = ((parts["before"] or "") + (parts["after"] or "")).upper()
        if letter and letter not in letters:
            raise ValueError(f"has the letter {letter}: latitude and longitude are swapped")
        if max(minutes, seconds) >= 60 or (parts["minutes"] and degrees % 1) or (parts["seconds"] and minutes % 1):
            raise ValueError("is not an angle")
        if parts["sign"] == "-" and letter == letters[0]:
            raise ValueError(f"has both a minus and the letter {letter}")
        return (degrees + minutes / 60 + seconds / 3600) * (-1 if parts["sign"] == "-" or letter == letters[1] else 1)
