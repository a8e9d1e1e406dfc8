"""Parse times as loggers and people write them. Each reader raises ValueError with the cause."""

import re
from datetime import UTC, datetime

from covimap.protocol.formats.numbers import Numbers

DATED_S = 1e8  # a time above this counts from 1970, and one below from the start of a video

_SECONDS = r"[0-9]{1,2}(?:[.,][0-9]{1,20})?"
_ELAPSED = re.compile(rf"(?:([0-9]{{1,4}}):)?([0-9]{{1,6}}):({_SECONDS})")
_DATED = re.compile(
    r"(?P<first>[0-9]{1,4})(?P<mark>[-/.:])(?P<second>[0-9]{1,2})(?P=mark)(?P<third>[0-9]{1,4})[T ,]+"
    rf"(?P<hour>[0-9]{{1,2}}):(?P<minute>[0-9]{{2}})(?::(?P<seconds>{_SECONDS}))? ?(?P<half>[AP]M)? ?"
    r"(?:Z|UTC|GMT)? ?(?P<zone>[-+][0-9]{2}(?::?[0-9]{2})?)?",
    re.I,
)
_GPS_EPOCH_S = datetime(1980, 1, 6, tzinfo=UTC).timestamp()
_WEEK_S = 7 * 86400
# GPS time was 13 s ahead of UTC from 1999, and gained a leap second at the start of each of these months.
_LEAD_OF_1999_S, _LEAPS = 13, ((2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1))
_ISO = "write it as 2024-05-31T14:30:05Z"


def zone_s(text: str) -> float:
    """Return the offset in seconds of a zone such as `+02:00`, `-0330` or `+02`."""
    if not (parts := re.fullmatch(r"([-+])([0-9]{2}):?([0-9]{2})?", text.strip())):
        raise ValueError("is not a time zone")
    return (int(parts[2]) * 3600 + int(parts[3] or 0) * 60) * (-1 if parts[1] == "-" else 1)


def date_s(text: str) -> float:
    """Return the seconds since 1970 of a date and a time, which are UTC unless they name a zone."""
    if not (parts := _DATED.fullmatch(" ".join(text.split()))):
        raise ValueError(f"is not a date and a time; {_ISO}")
    if parts["seconds"] is None:
        raise ValueError(f"has lost its seconds, as a spreadsheet shows it; {_ISO}")
    year, month, day = (int(parts[name]) for name in ("first", "second", "third"))
    if len(parts["first"]) < 4:
        day, year = year, day
        if len(parts["third"]) < 4 or (parts["mark"] != "." and day != month and max(day, month) <= 12):
            raise ValueError(f"may have its day or its month first; {_ISO}")
        if month > 12:
            day, month = month, day
    hour = int(parts["hour"]) % 12 + 12 * (parts["half"].upper() == "PM") if parts["half"] else int(parts["hour"])
    try:
        minute = datetime(year, month, day, hour, int(parts["minute"]), tzinfo=UTC)
    except ValueError:
        raise ValueError("is no day or time of the calendar") from None
    return minute.timestamp() + float(parts["seconds"].replace(",", ".")) - zone_s(parts["zone"] or "+00")


def gps_week_s(week: float, seconds: float) -> float:
    """Return the seconds since 1970, on the same clock, of a GPS week and the seconds within it."""
    if not (0 <= week < 10_000 and 0 <= seconds <= _WEEK_S):
        raise ValueError("is not a GPS week or a second of one")
    return _GPS_EPOCH_S + week * _WEEK_S + seconds


def utc_from_gps_s(seconds: float) -> float:
    """Return the UTC of a GPS time, which has no leap seconds. Both count from 1970."""
    utc_s = seconds - _LEAD_OF_1999_S
    for year, month in _LEAPS:
        utc_s -= utc_s > datetime(year, month, 1, tzinfo=UTC).timestamp()
    return utc_s


def elapsed_s(text: str) -> float | None:
    """Return the seconds in `1:02:03.5` or `02:03,5`, and None for any other form."""
    if not (parts := _ELAPSED.fullmatch(text.strip())):
        return None
    return int(parts[1] or 0) * 3600 + int(parts[2]) * 60 + float(parts[3].replace(",", "."))


def time_s(text: str, numbers: Numbers, unit_s: float | None) -> float:
    """Return the seconds in a time of any form. A number since 1970 shows by its size whether it counts thousandths."""
    if ":" in text:
        return date_s(text) if (seconds := elapsed_s(text)) is None else seconds
    seconds = numbers.number(re.sub(r"(?<=[0-9]) ?s$", "", text)) * (unit_s or 1.0)
    while seconds > 1000 * DATED_S:
        seconds /= 1000
    if seconds < -DATED_S:
        raise ValueError("is out of range")
    return seconds


def format_time(seconds: float) -> str:
    """Format seconds since 1970 for a message."""
    return f"{datetime.fromtimestamp(min(max(seconds, 0), 1000 * DATED_S), UTC):%Y-%m-%d %H:%M:%S}"
