"""What the columns of a header hold, by the names that survey software, loggers and people give them."""

import re
import unicodedata
from dataclasses import dataclass

from covimap.protocol.geofiles.numbers import METRES
from covimap.protocol.positions import Datum

_ERROR = "(accuracy|acc|error|err|sigma|std|stddev|stdev|sd|s|rms|precision|uncertainty|genauigkeit)"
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
    "horizontal": (_error_of("h|hor|horz|horiz|horizontal|xy") + "|eph", f"(position)?(?!s$){_ERROR}"),
    "east_error": (_error_of("x|e|east|easting|lon|longitude"),),
    "north_error": (_error_of("y|n|north|northing|lat|latitude"),),
    "vertical": (_error_of("v|ver|vert|vertical|z|u|up|alt|altitude|hgt|height|elevation") + "|epv",),
    "dop": ("hdop", "dop"),
    "frame": ("frame(index|number|no|id)?",),
    "date": ("date|datum",),
    "time": ("datetime|timestamp", "(video|elapsed)?time|zeit", "t|seconds|sec"),
    "pixel_x": ("(im|img|image|pixel|p)x|xpixel", "u|col|column"),
    "pixel_y": ("(im|img|image|pixel|p)y|ypixel", "v|row"),
    "point": ("(gcp|point|marker|target)(name|label|id)?",),
}
_UNITS = METRES | {"meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0, "s": 1.0, "seconds": 1.0, "ms": 0.001}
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


def find_columns(titles: list[str]) -> dict[str, list[Column]]:
    """By role. More than one column means that they have an equal claim to it."""
    named = [_word_and_unit(title) for title in titles]
    found = {}
    for role, patterns in _ROLES.items():
        for pattern in patterns:
            if fit := [
                Column(i, titles[i], unit) for i, (word, unit) in enumerate(named) if re.fullmatch(pattern, word)
            ]:
                found[role] = fit
                break
    return found
