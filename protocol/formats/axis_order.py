"""Tell latitude from longitude in a table without a header. Pix4D has the latitude first, and OpenDroneMap second."""

from collections.abc import Callable
from contextlib import suppress
from statistics import median

from covimap.protocol.formats.coordinates import LatLonHeight, distance_m, median_position
from covimap.protocol.formats.media import MediaIndex, MediaItem, own_positions
from covimap.protocol.formats.sheet import Row, Sheet
from covimap.protocol.positions import is_place

_LATITUDE_FIRST, _LONGITUDE_FIRST = ("x", "y"), ("y", "x")  # the roles of the cells that hold latitude and longitude
_FURTHER_TITLES = ("altitude", "yaw", "pitch", "roll", "horizontal_accuracy", "vertical_accuracy")
_SITE_M = 100_000.0  # numbers that spread further as degrees are rather the metres of a local frame
_NEARER = 20.0  # times, that one reading must lie to the photos' own positions

_Order = tuple[str, str]
_Readings = dict[_Order, dict[int, LatLonHeight]]  # the places by line


def resolve_axis_order(sheet: Sheet, media: MediaIndex, note: Callable[[str], None]) -> None:
    """Name the coordinate columns of a table that has nothing above its rows, if only one order fits.

    Raises CovimapError with both readings otherwise. Below a system of coordinates the longitude comes first, but
    with commas the file may be Pix4D's, so `note` is told if the other order fits as well.
    """
    if sheet.header_line or sheet.local or not sheet.rows:
        return
    if sheet.system is not None:
        with_commas = sheet.system.in_degrees and sheet.separator_of(sheet.rows[0]).startswith(",")
        if with_commas and len(readings := _fitting(sheet, media)) == 2:
            note(sheet.file.say(f"the longitude is taken to come first, but {_both(sheet, readings)}"))
        return
    if not (readings := _fitting(sheet, media)):
        raise sheet.unlabelled()
    if len(readings) == 2:
        cause = f"there is neither a system of coordinates nor a header, and {_both(sheet, readings)}"
        raise sheet.file.error(cause, sheet.rows[0].line)
    ((latitude, longitude),) = readings
    sheet.rename({latitude: "latitude", longitude: "longitude"})


def _fitting(sheet: Sheet, media: MediaIndex) -> _Readings:
    """Return the readings that make the rows a site on the Earth, less one that the photos' own positions refute."""
    readings = {order: places for order in (_LATITUDE_FIRST, _LONGITUDE_FIRST) if (places := _read(sheet, order))}
    if len(readings) < 2:
        return readings
    photos: dict[int, MediaItem] = {}
    for row in sheet.rows:
        with suppress(ValueError):
            if row.line in readings[_LATITUDE_FIRST] and (found := media.find(row.cells["name"])):
                photos[row.line] = found[0]
    if own := own_positions(photos):
        apart_m = {order: median(distance_m(at[line], own[line]) for line in own) for order, at in readings.items()}
        nearer, farther = sorted(apart_m, key=apart_m.__getitem__)
        if apart_m[nearer] < min(_SITE_M, apart_m[farther] / _NEARER):
            del readings[farther]
    return readings


def _read(sheet: Sheet, order: _Order) -> dict[int, LatLonHeight]:
    """Return the rows' places in this order, or none if they are not those of a site."""
    places: dict[int, LatLonHeight] = {}
    for row in sheet.rows:
        if not all(map(row.has, order)):
            continue
        try:
            latitude, longitude = (
                sheet.numbers.angle(row.cells[role], letters) for role, letters in zip(order, ("NS", "EW"), strict=True)
            )
        except ValueError:
            return {}
        if is_place(latitude, longitude):
            places[row.line] = latitude, longitude, None
        elif latitude or longitude:
            return {}
    if not places:
        return {}
    middle = median_position(list(places.values()))
    return places if median(distance_m(place, middle) for place in places.values()) < _SITE_M else {}


def _both(sheet: Sheet, readings: _Readings) -> str:
    line, (first, second, _) = next(iter(readings[_LATITUDE_FIRST].items()))
    row = next(row for row in sheet.rows if row.line == line)
    return (
        f"the first row may lie at latitude {first:.10g}, longitude {second:.10g}, as Pix4D writes it, or at latitude "
        f"{second:.10g}, longitude {first:.10g}; to say which, put the header '{_header(sheet, row)}' above the rows, "
        "or that with latitude and longitude exchanged"
    )


def _header(sheet: Sheet, row: Row) -> str:
    """Return a header for the latitude first that is as wide as the rows."""
    width = max(len(other.cells) + len(other.rest) for other in sheet.rows)
    titles = ["name", "latitude", "longitude", *_FURTHER_TITLES][:width]
    return sheet.separator_of(row).join(titles + ["other"] * min(width - len(titles), len(titles)))
