"""Find what the columns of a header hold, by the names that survey software, loggers and people give them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from covimap.protocol.formats.numbers import METRES
from covimap.protocol.positions import Datum

_ERROR = "(accuracy|acc|error|err|sigma|std|stddev|stdev|sd|rms|precision|uncertainty|genauigkeit)"
_HEIGHT = "(alt|altitude|altitud|altura|elev|elevation|ele|height|hgt|ht|h|z|hohe|hoehe)"


def _error_of(axis: str) -> str:
    return f"(rtk)?({_ERROR}({axis})|({axis})(positioning)?{_ERROR})"


# Of two columns for one role, that with the earlier pattern is read.
_ROLES: dict[str, tuple[str, ...]] = {
    "name": (
        "(image|img|photo|picture|file|bild|foto|datei|fichier|archivo|imagen|video)(file)?(name|path|id)?|sourcefile",
        "name|path|nom|nombre",
        "label|camera",
        "id",
    ),
    "latitude": ("y?(lat|latitude|latitud|latitudine|breite|breitengrad)y?",),
    "longitude": ("x?(lon|long|lng|longitude|longtitude|longitud|longitudine|lange|laenge|langengrad)x?",),
    "x": ("x?(easting|east|rechtswert|ostwert)x?", "(geo|utm)?(x|e)(coord|coordinate)?"),
    "y": ("y?(northing|north|hochwert|nordwert)y?", "(geo|utm)?(y|n)(coord|coordinate)?"),
    "z": (
        f"ellips[a-z]*?{_HEIGHT}|{_HEIGHT}ellips[a-z]*",
        f"(z|geo|abs|absolute|msl|amsl|ortho|orthometric)?{_HEIGHT}(z|msl|amsl|abovesealevel)?",
        f"rel(ative)?{_HEIGHT}|{_HEIGHT}abovetakeoff",
    ),
    "horizontal": (_error_of("h|hor|horz|horiz|horizontal|xy") + "|eph|sh|sxy", f"(position)?{_ERROR}"),
    "spatial": (_error_of("xyz|3d"),),
    "east_error": (_error_of("x|e|east|easting|lon|longitude") + "|sx|se",),
    "north_error": (_error_of("y|n|north|northing|lat|latitude") + "|sy|sn",),
    "vertical": (_error_of("v|ver|vert|vertical|z|u|up|alt|altitude|hgt|height|elevation") + "|epv|sz|su",),
    "dop": ("hdop", "dop"),
    "enabled": ("enabled?",),
    "frame": ("frame(index|number|no|id)?",),
    "date": ("date|datum",),
    "time": ("datetime|timestamp", "(video|elapsed)?time|zeit", "t|seconds|sec"),
    "elapsed": ("(video|elapsed|fly|flight)?time|t|seconds|sec",),  # beside a time with a date
    "pixel_x": ("(im|img|image|pixel|p)x|xpixel", "u|col|column"),
    "pixel_y": ("(im|img|image|pixel|p)y|ypixel", "v|row"),
    "point": ("(gcp|point|marker|target)(name|label|id)?",),
}
_ANY_ROLE = re.compile("|".join(pattern for patterns in _ROLES.values() for pattern in patterns))
_UNITS = (
    METRES
    | dict.fromkeys(("meter", "meters", "metre", "metres", "s", "seconds"), 1.0)
    | dict.fromkeys(("ms", "millisecond", "milliseconds"), 0.001)
)
_TWO_WORDS = re.compile(r"^[\W\d_]*+[^\W\d_]++[\W\d_]++[^\W\d_]")
_MAX_CHARACTERS = 100  # of a title
# Metashape puts its own estimate of each coordinate beside it, and calls the signed difference an error.
_OF_ADJUSTMENT = re.compile(r"[xy]_(error|est)|x/(longitude|easting)", re.I)
_FILLERS = {"gps", "gnss", "deg", "degree", "degrees", "dd", "decimal", "wgs", "wgs84", "utc", "in", "px", "seconds"}


@dataclass(frozen=True)
class Column:
    """`unit` is in metres, or for a time in seconds, if the title names one."""

    index: int
    title: str = ""
    unit: float | None = None

    @property
    def datum(self) -> Datum:
        patterns: dict[Datum, str] = {"ellipsoid": "ellips", "sea": "msl|ortho|sea.?level", "takeoff": "^rel|take.?off"}
        return next((datum for datum, pattern in patterns.items() if re.search(pattern, self.title, re.I)), "")


def _word_and_unit(title: str) -> tuple[str, float | None]:
    plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
    first, *rest = re.findall(r"[a-z0-9]+", plain) or [""]
    unit = next((_UNITS[word] for word in rest if word in _UNITS), None)
    outside = re.findall(r"[a-z0-9]+", re.sub(r"\(.*?\)|\[.*?\]", " ", plain))
    words = [word for word in outside if word == first or word not in _UNITS]
    return "".join([word for word in words if word not in _FILLERS] or words).removeprefix("gps"), unit


@lru_cache(1024)
def _claims(title: str) -> tuple[dict[str, tuple[int, bool]], float | None]:
    """Return the rank of the title's claim to each role that it fits, where the lowest wins, and its unit.

    Of two titles that fit one pattern, that which says what its height or its time counts from comes first.
    """
    word, unit = _word_and_unit(title) if len(title) <= _MAX_CHARACTERS else ("", None)
    ranks = {}
    if word and _ANY_ROLE.fullmatch(word):
        is_vague = not (Column(0, title).datum or "utc" in title.lower())
        for role, patterns in _ROLES.items():
            if fitting := [rank for rank, pattern in enumerate(patterns) if re.fullmatch(pattern, word)]:
                ranks[role] = fitting[0], is_vague
    return ranks, unit


def may_name_coordinates(line: str) -> bool:
    """Return whether the line has two words, as a header needs. It is a quick test, for the lines above a table."""
    return bool(_TWO_WORDS.search(line))


def find_columns(titles: list[str]) -> dict[str, list[Column]]:
    """Return the columns by role. More than one means that they have an equal claim to it."""
    has_residuals = any(map(_OF_ADJUSTMENT.match, titles))
    claims: dict[str, list[tuple[tuple[int, bool], Column]]] = {}
    for index, title in enumerate(titles):
        ranks, unit = _claims(title)
        if not (has_residuals and "err" in title.lower()):
            for role, rank in ranks.items():
                claims.setdefault(role, []).append((rank, Column(index, title, unit)))
    found = {}
    for role, ranked in claims.items():
        best = min(rank for rank, _ in ranked)
        found[role] = [column for rank, column in ranked if rank == best]
    if "elapsed" in found and (len(found["elapsed"]) > 1 or found["elapsed"] == found.get("time")):
        del found["elapsed"]
    return found
