"""Read a table of positions: geo.txt, Pix4D's list, or a CSV with a header. Rows go by names, times or frames."""

import math
from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from covimap.protocol.formats.axis_order import resolve_axis_order
from covimap.protocol.formats.coordinates import Coordinates
from covimap.protocol.formats.media import MediaIndex, MediaItem, own_positions, report_unmatched
from covimap.protocol.formats.names import NameScore
from covimap.protocol.formats.numbers import is_numeric
from covimap.protocol.formats.sheet import IMAGE_FILE, NO_SYSTEM, Row, Sheet, is_comment
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.formats.times import DATED_S, time_s
from covimap.protocol.positions import MAX_METRES, METRES_PER_DOP, GpsTrack, Position

_ORDER = ("name", "x", "y", "z", "yaw", "pitch", "roll", "horizontal", "vertical")
_CLOCKS_AGREE_S = 2.0  # a clock of whole seconds, and the counter beside it


def _is_enabled(row: Row) -> bool:
    """Return False for a position that its owner has switched off, as in Metashape's column `Enable`."""
    return row.cells.get("enabled", "").lower() not in ("0", "false")


def local_sheet(file: TextFile) -> Sheet | None:
    """Return the table if its first line says that it has no system of coordinates."""
    first = next((line for line in file.lines.values() if not is_comment(line)), "")
    return Sheet(file, _ORDER) if first.strip(' \t,;"').lower() in NO_SYSTEM else None


class PositionTable:
    """The table's `photos` and `tracks`. Under None is the track of a table that names nothing. Times may be dated.

    `has_unit` says whether the header names the unit of the times.
    """

    def __init__(self, file: TextFile, media: MediaIndex, note: Callable[[str], None]) -> None:
        self._sheet = sheet = Sheet(file, _ORDER, bare_rows=True)
        resolve_axis_order(sheet, media, note)
        self._media, self._coordinates = media, Coordinates(sheet, media.datum_shifts)
        self._clock = next((role for role in ("frame", "time") if role in sheet.columns), None)
        self.has_unit = self._clock == "time" and sheet.columns["time"].unit is not None
        if not (self._clock or "name" in sheet.columns):
            raise file.error("the header needs a column `name` for photos, or `time` for a video", sheet.header_line)
        if not (rows := [row for row in sheet.rows if row.line in self._coordinates.places and _is_enabled(row)]):
            raise file.error("holds no positions")
        self._photo_rows: dict[MediaItem, list[tuple[NameScore, Row]]] = defaultdict(list)
        self._track_rows: dict[MediaItem | None, dict[int, tuple[float, Row]]] = defaultdict(dict)
        self._by_index: set[MediaItem | None] = set()
        named = not self._clock or any(self._is_a_name(row) for row in rows)
        unmatched = [row for row in rows if not (self._take_named(row) if named else self._take_timed(None, row))]
        photos = {photo: self._choose(fits, unmatched) for photo, fits in self._photo_rows.items()}
        names = {row.line: row.cells.get("name", "") for row in unmatched}
        report_unmatched(file, names, len(unmatched) < len(rows), note)
        self._coordinates.check(own_positions({row.line: photo for photo, row in photos.items()}), note)
        self.photos = {photo: self._position(row) for photo, row in photos.items()}
        self.tracks = {video: self._track(video) for video in self._track_rows}

    def _is_a_name(self, row: Row) -> bool:
        """Return whether the row names a photo or a video: a logger's rows have numbers or labels too."""
        if not (name := row.cells.get("name", "")):
            return False
        try:
            return bool(IMAGE_FILE.search(name) or self._media.find(name) or self._media.find(name, video=True))
        except ValueError:
            return True

    def _take_named(self, row: Row) -> bool:
        if not (name := row.cells.get("name", "")):
            raise self._sheet.file.error("the name is missing", row.line)
        try:
            photo, video = self._media.find(name), self._media.find(name, video=True)
            if video and self._clock and not (photo and photo[1] >= video[1]):
                return self._take_timed(video[0], row)
            if photo:
                self._photo_rows[photo[0]].append((photo[1], row))
            elif frame := self._media.find_frame(name):
                self._by_index.add(frame[0])
                self._track_rows[frame[0]][row.line] = frame[1], row
            elif video:
                raise ValueError(f"{quoted(name)} is a video, whose rows need a column `time` or `frame`")
            else:
                return False
        except ValueError as error:
            raise self._sheet.file.error(str(error), row.line) from None
        return True

    def _take_timed(self, video: MediaItem | None, row: Row) -> bool:
        sheet = self._sheet
        if self._clock == "frame":
            self._by_index.add(video)
            at = sheet.read(row, "frame", "frame", sheet.numbers.number)
            if at is not None and not (0 <= at < DATED_S and at % 1 == 0):
                raise sheet.file.error(f"the frame {quoted(row.cells['frame'])} is not an index from 0", row.line)
        else:
            date, unit_s = f"{row.cells['date']} " if row.has("date") else "", sheet.columns["time"].unit

            def read(cell: str) -> float:
                return time_s(date + cell if ":" in cell[:3] else cell, sheet.numbers, unit_s)

            at = sheet.read(row, "time", "time", read)
        if at is None:
            raise sheet.file.error(f"the {self._clock} is missing", row.line)
        self._track_rows[video][row.line] = at, row
        return True

    def _choose(self, fits: list[tuple[NameScore, Row]], unmatched: list[Row]) -> Row:
        """Return the row whose name fits the photo best: a list may hold namesakes in other folders or formats."""
        best, chosen = max(fits, key=lambda entry: entry[0])
        position = self._position(chosen)
        for fit, row in fits:
            if fit < best:
                unmatched.append(row)
            elif self._position(row) != position:
                cause = f"{quoted(row.cells['name'])} has another position in line {chosen.line}"
                raise self._sheet.file.error(cause, row.line)
        return chosen

    def _accuracy_m(self, row: Row, role: str) -> float:
        """Return an accuracy in metres, or zero if it is not known, which is also what programs write then."""
        metres = self._sheet.length(row, role, "accuracy") or 0.0
        if not 0 <= metres < MAX_METRES / METRES_PER_DOP:
            raise self._sheet.file.error(f"the accuracy {quoted(row.cells[role])} is not a distance", row.line)
        return metres

    def _accuracies(self, row: Row) -> tuple[float | None, float | None]:
        """Return the horizontal and the vertical accuracy in metres."""
        if not self._sheet.header_line:  # geo.txt has both or neither, and then anything
            pair = [row.cells[role] for role in ("horizontal", "vertical") if role in row.cells]
            if len(pair) < 2 or not any(map(is_numeric, pair)):
                return None, None
        # Metashape has one cell for all axes, with slashes between them where they differ.
        cells = row.cells["spatial"].split("/") if row.has("spatial") else [""]
        spatial = [self._accuracy_m(Row(row.line, {"spatial": cell}, []), "spatial") for cell in cells]
        stated_m = max(self._accuracy_m(row, role) for role in ("east_error", "north_error"))
        horizontal_m = stated_m or self._accuracy_m(row, "horizontal") or max(spatial[:-1] or spatial)
        vertical_m = self._accuracy_m(row, "vertical") or spatial[-1]
        return horizontal_m or METRES_PER_DOP * self._accuracy_m(row, "dop") or None, vertical_m or None

    def _position(self, row: Row) -> Position:
        accuracies = self._accuracies(row)
        read = self._coordinates
        return Position(*read.places[row.line], *accuracies, "file", read.datum, datum_shift=read.datum_shift)

    def _refined(self, timed: list[tuple[float, Row]]) -> list[tuple[float, Row]]:
        """Return the rows with the fractions of a second that a counter beside their clock gives, if the two agree."""
        sheet = self._sheet
        if "elapsed" not in sheet.columns or any(at % 1 for at, _ in timed):
            return timed
        try:
            unit_s = sheet.columns["elapsed"].unit
            counted = [(time_s(row.cells.get("elapsed", ""), sheet.numbers, unit_s), row) for _, row in timed]
        except ValueError:
            return timed
        starts = [at - elapsed for (at, _), (elapsed, _) in zip(timed, counted, strict=True)]
        start = max(starts)  # the clock drops its fractions, so it is never ahead
        return [(start + elapsed, row) for elapsed, row in counted] if start - min(starts) < _CLOCKS_AGREE_S else timed

    def _track(self, video: MediaItem | None) -> GpsTrack:
        timed, rows, by_index = list(self._track_rows[video].values()), [], video in self._by_index
        if not by_index and timed[0][0] > DATED_S:
            timed = self._refined(timed)
        seen: dict[float, Row] = {}
        for at, row in timed:
            position, earlier = self._position(row), seen.setdefault(at, row)
            if (at > DATED_S) != (timed[0][0] > DATED_S):
                raise self._sheet.file.error(f"its time is of another kind than line {timed[0][1].line}'s", row.line)
            if by_index and earlier is not row and position != self._position(earlier):
                raise self._sheet.file.error(f"frame {at:.0f} has another position in line {earlier.line}", row.line)
            numbers = *position.coordinates, position.horizontal_m, position.vertical_m
            rows.append((at, *(math.nan if number is None else number for number in numbers)))
        track = GpsTrack.of(rows, "file", self._coordinates.datum, by_index=by_index)
        return replace(track, datum_shift=self._coordinates.datum_shift)
