"""Measured numbers as users read them: with few digits, no exponent, and never rounded to zero."""

import math

_LEAST_M = 1e-4


def format_number(value: float, digits: int = 2) -> str:
    """Return a number with so many significant digits, but all of its whole part, as `2,034` or `0.0031`."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_length(metres: float, *, to_mm: bool = False) -> str:
    """Return a length in the unit that suits it, as `3.1 mm`, `0.25 m` or `2.03 km`.

    `to_mm` is for one that is compared with a survey: it stays in metres, and keeps its millimetres however long it is.
    """
    size = abs(metres)
    if to_mm:
        return f"{format_number(metres, 1)} m" if size < 0.001 else f"{metres:,.3f} m"
    if size < _LEAST_M:
        return "less than 0.1 mm"
    if size < 0.01:
        return f"{format_number(1000 * metres)} mm"
    if size < 999.5:
        return f"{format_number(metres, 2 if size < 1 else 3)} m"
    return f"{format_number(metres / 1000, 3)} km"
