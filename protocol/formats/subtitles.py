"""Read the positions that DJI's and Autel's drones write as a video's subtitles, in their several forms."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from covimap.protocol.formats.text import TextFile
from covimap.protocol.formats.times import elapsed_s
from covimap.protocol.positions import MAX_METRES, METRES_PER_DEGREE, METRES_PER_DOP, Datum, GpsTrack, is_place

_NUMBER = r"([-+]?[0-9]{1,12}(?:\.[0-9]{1,20})?)"
_KEYED = rf"\s*[:=]\s*{_NUMBER}"
_TIMING = re.compile(r"\s*([0-9:.,]+)\s*-->\s*[0-9]+:")
_LATITUDE, _LONGITUDE = re.compile(rf"\blat(?:itude)?{_KEYED}", re.I), re.compile(rf"\blon(?:gt?itude)?{_KEYED}", re.I)
_BRACKETED = re.compile(rf"\b(?:GPS|RTK)\s*\(\s*{_NUMBER}\s*,\s*{_NUMBER}\s*(?:,\s*{_NUMBER}\s*(M)?\s*)?\)")
_LETTERED = re.compile(rf"\bGPS ?\( ?([NSEW]){_KEYED} ?, ?([NSEW]){_KEYED}")
_HEIGHTS: tuple[tuple[re.Pattern[str], Datum], ...] = (
    (re.compile(rf"\b(?:abs_alt|altitude){_KEYED}", re.I), ""),
    (re.compile(rf"\b(?:rel_alt|BAROMETER|Hb|H)\s*[:(= ]\s*{_NUMBER}(ft)?"), "takeoff"),
    # A whole number there is a count of satellites.
    (re.compile(r"\b(?:GPS|RTK)\s*\([^,]{0,40},[^,]{0,40},\s*([-+]?[0-9]{1,12}\.[0-9]+)"), ""),
)
_FOOT_M = 0.3048
_HELD_S = 1.5  # for which a subtitle may repeat a fix because the receiver has no newer one
_COARSE_M = 2.0  # a step of the last digit that outweighs the receiver's error


class Cue(NamedTuple):
    time: float
    text: str


def is_srt(file: TextFile) -> bool:
    return any(map(_TIMING.match, list(file.lines.values())[:5]))


def cues(file: TextFile) -> Iterator[Cue]:
    time, words = None, list[str]()
    for line in file.lines.values():
        if timing := _TIMING.match(line):
            if time is not None:
                yield Cue(time, " ".join(words))
            time, words = elapsed_s(timing[1]), []
        else:
            words.append(line)
    if time is not None:
        yield Cue(time, " ".join(words))


def track_of(subtitles: Iterable[Cue]) -> GpsTrack | None:
    """Return the GPS track, or None for other subtitles. Raises ValueError if they are a drone's, but have no fix."""
    tidy = (Cue(cue.time, " ".join(cue.text.split())) for cue in subtitles)
    found = [(cue, pair) for cue in tidy if (pair := _pair(cue.text))]
    if not found:
        return None
    # Drones disagree on the order within brackets, and only a longitude can pass 90.
    fitting = [sum(is_place(float(pair[i]), float(pair[1 - i])) for _, pair in found) for i in (0, 1)]
    if fitting[1] > fitting[0] and _BRACKETED.search(found[0][0].text):
        found = [(cue, (second, first)) for cue, (first, second) in found]
    if not (placed := [(cue, pair) for cue, pair in found if is_place(*map(float, pair))]):
        raise ValueError("latitude and longitude are swapped" if fitting[1] else "the drone had no GPS fix")
    step_m = METRES_PER_DEGREE * 10.0 ** -max(len(text.partition(".")[2]) for _, pair in placed for text in pair)
    error_m = math.hypot(step_m / math.sqrt(12), METRES_PER_DOP) if step_m > _COARSE_M else math.nan
    pattern, datum = next((form for form in _HEIGHTS if form[0].search(placed[0][0].text)), _HEIGHTS[0])
    rows: list[tuple[float, ...]] = []
    for cue, pair in placed:
        place = tuple(map(float, pair))
        if not rows or place != rows[-1][1:3] or cue.time >= rows[-1][0] + _HELD_S:
            rows.append((cue.time, *place, _height_m(pattern, cue.text), error_m, math.nan))
    return GpsTrack.of(rows, "srt", datum)


def _pair(text: str) -> tuple[str, str] | None:
    """Return latitude and longitude. In brackets the longitude is first, but in the Matrice's form with a unit."""
    if (latitude := _LATITUDE.search(text)) and (longitude := _LONGITUDE.search(text)):
        return latitude[1], longitude[1]
    if found := _LETTERED.search(text):
        signed = {
            letter in "NS": "-" + number.lstrip("+-") if letter in "SW" else number
            for letter, number in (found.group(1, 2), found.group(3, 4))
        }
        return (signed[True], signed[False]) if len(signed) == 2 else None
    if found := _BRACKETED.search(text):
        return (found[1], found[2]) if found[4] else (found[2], found[1])
    return None


def _height_m(pattern: re.Pattern[str], text: str) -> float:
    found = pattern.search(text)
    metres = float(found[1]) * (_FOOT_M if found[0].endswith("ft") else 1) if found else math.nan
    return metres if abs(metres) < MAX_METRES else math.nan
