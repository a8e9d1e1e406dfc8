"""Match a camera's clock to a GPS track's. Each function raises ValueError with the cause if it cannot be sure."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec.structs import replace

from covimap.protocol.errors import UsageError
from covimap.protocol.formats.times import DATED_S, format_time
from covimap.protocol.positions import GpsTrack

# Of a camera's time: it names its zone, its format asks for UTC (which many cameras ignore), or it is a wall clock's.
Basis = Literal["zoned", "utc", "local"]

_ODD_ZONES_H = (-9.5, -3.5, -2.5, 3.5, 4.5, 5.5, 5.75, 6.5, 9.5, 10.5, 12.75)
_FROM_SUN_H, _ODD_FROM_SUN_H = 3.2, 1.5  # how far a zone may be from the time that its longitude gives
_AS_WELL = 0.9  # of the most moments that any zone brings onto the track
_SAMPLES = 50  # moments of a video
_SLACK_S = 1.5  # between the lengths of a video and of a track that was cut to it, beyond one step of the track
_ADVICE = "give --positions with --clock-offset, which is how far the camera's clock is ahead"


@dataclass(frozen=True)
class Span:
    """When a video began, in seconds since 1970, and how long it lasts. What is None is not known."""

    start_s: float | None = None
    duration_s: float | None = None
    basis: Basis = "utc"


def parse_offset(text: str | None) -> float | None:
    """Parse the value of `--clock-offset` into seconds."""
    if text is None:
        return None
    parts = re.fullmatch(r"([-+]?)(?:([0-9]{1,6}):([0-5][0-9])(?::|$))?([0-9]{1,9}(?:\.[0-9]+)?)?", text.strip())
    if not parts or not (parts[2] or parts[4]):
        raise UsageError(f"--clock-offset {text!r}: give seconds, or hours and minutes as in +2:00 or -5:00:12")
    return (int(parts[2] or 0) * 3600 + int(parts[3] or 0) * 60 + float(parts[4] or 0)) * (-1 if parts[1] == "-" else 1)


def is_dated(track: GpsTrack) -> bool:
    return not track.by_index and track.at[-1] > DATED_S


def clock_lead_s(
    track: GpsTrack, moments: np.ndarray, basis: Basis, offset_s: float | None, note: Callable[[str], None]
) -> float:
    """Return how far the clock that gave the `moments` (n,) is ahead of the track's: as given, or by a time zone."""
    leads = [offset_s] if offset_s is not None else [0.0] if basis == "zoned" else _zones_s(track)
    counts = {lead: np.isfinite(track.interpolate(moments - lead, moments - lead)[:, 0]).sum() for lead in leads}
    if not (most := max(counts.values())):
        taken = f"{format_time(moments.min() - (offset_s or 0))} to {format_time(moments.max() - (offset_s or 0))}"
        tracked = f"{format_time(track.at[0])} to {format_time(track.at[-1])}"
        raise ValueError(f"taken from {taken}, but the track is from {tracked} UTC")
    fitting = [lead for lead, count in counts.items() if count >= _AS_WELL * most]
    if basis == "utc" and 0 in fitting[:1] and len(fitting) > 1:
        note(f"its clock is taken for UTC; if that was local time, {_ADVICE}")
    elif len(fitting) > 1:
        zones = " or ".join(map(_zone, fitting))
        raise ValueError(f"the camera's clock may be {zones} from UTC; {_ADVICE}")
    elif fitting[0] and offset_s is None:
        note(f"the camera's clock is taken to be {_zone(fitting[0])} from UTC, since only then does the track fit")
    return fitting[0]


def _zones_s(track: GpsTrack) -> list[float]:
    """Return the candidate offsets from UTC: zero first, then those of the zones near the track's longitude."""
    sun_h = float(np.median(track.fixes[:, 1])) / 15
    zones = [(zone, _FROM_SUN_H) for zone in range(-12, 15) if zone]
    odd_zones = [(zone, _ODD_FROM_SUN_H) for zone in _ODD_ZONES_H]
    near = [zone for zone, reach in zones + odd_zones if abs((zone - sun_h + 12) % 24 - 12) <= reach]
    return [0.0, *sorted(3600.0 * zone for zone in near)]


def _zone(lead_s: float) -> str:
    hours, minutes = divmod(round(abs(lead_s) / 60), 60)
    return f"{'-' if lead_s < 0 else '+'}{hours}:{minutes:02d}"


def for_video(track: GpsTrack, span: Span, offset_s: float | None, note: Callable[[str], None]) -> GpsTrack:
    """Return the part of a dated track that a video needs, in seconds from its first frame."""
    duration_s, length_s = span.duration_s or 0.0, track.at[-1] - track.at[0]
    slack_s = _SLACK_S + length_s / max(len(track.at) - 1, 1)
    as_long = duration_s > 0 and abs(length_s - duration_s) <= slack_s
    clock_agrees = span.start_s is not None and (offset_s is not None or abs(span.start_s - track.at[0]) <= slack_s)
    if as_long and not clock_agrees:
        start_s = track.at[0]
        if span.start_s is not None:
            note(f"its clock says {format_time(span.start_s)}, but the track is as long as it, so they begin together")
    elif span.start_s is None:
        raise ValueError(
            f"it has no creation time, and the track's {length_s:.0f} s are not its {duration_s:.0f} s; "
            "cut the track to the video, or give a CSV whose times are seconds from its first frame"
        )
    else:
        moments = span.start_s + np.linspace(0, duration_s, _SAMPLES)
        start_s = span.start_s - clock_lead_s(track, moments, span.basis, offset_s, note)
    first, last = np.searchsorted(track.at, (start_s, start_s + duration_s if duration_s else np.inf))
    needed = slice(max(first - 2, 0), last + 2)
    return replace(track, at=track.at[needed] - start_s, fixes=track.fixes[needed])
