"""Split a typed table into rows of named cells, whatever its separator and whatever stands above it."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.columns import Column, find_columns, may_name_coordinates
from covimap.protocol.formats.crs import FORMS, CoordinateSystem, is_crs, mentioned_crs, strip_decoration
from covimap.protocol.formats.numbers import Numbers, is_blank, is_numeric
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.plurals import count

# Those that no number holds come first. A space stands for any run of white space.
_SEPARATORS = (";", "|", "\t", ", ", " ", ",")
IMAGE_FILE = re.compile(r"\.(jpe?g|png|tiff?|dng|hei[cf]|avif|webp|bmp|raw|arw|cr[23]|nef|raf|orf|rw2|mp4|mov)\b", re.I)
_FORMULA_ERROR = re.compile(r'\s*"?#([A-Z/0]+[!?]|N/A|NV)"?[\s,;|]')
_TOTAL = re.compile(r'\W*(total|sum|summe|gesamt|average|mean):?"?[\s,;|]', re.I)
_QUOTED = re.compile(r"=?[\"'\u201c](.*)[\"'\u201d]|'(.*)")
_DIGIT = re.compile(r"\d")
_MAX_CELL_LINES = 100
NO_SYSTEM = ("none", "local")
_TEXT_ROLES = ("name", "point", "date")


@dataclass(frozen=True)
class Row:
    """`cells` by role, and the `rest`, which follow the last role in a file without a header."""

    line: int
    cells: dict[str, str]
    rest: list[str]

    def has(self, role: str) -> bool:
        return not is_blank(self.cells.get(role, ""))


def split(line: str, separator: str, name_at: int | None = None) -> list[str]:
    """Split a line into unquoted cells. Between spaces, a file's name at index `name_at` runs up to its extension."""
    if separator == " ":
        cells = re.findall(r"\"[^\"]*\"(?!\S)|'[^']*'(?!\S)|\S+", line)
        if name_at is not None:
            end = next((i for i in range(name_at, len(cells)) if IMAGE_FILE.search(cells[i])), name_at)
            if end > name_at:
                cells[name_at : end + 1] = [" ".join(cells[name_at : end + 1])]
    else:
        if separator == ", ":
            line, separator = re.sub(r",\s+", "\x1f", line), "\x1f"
        edge = re.escape(separator)
        single = "'" in line and '"' not in line and re.search(rf"(^|{edge}) ?'[^']*'(?<!{edge}')({edge}|$)", line)
        try:
            quote = "'" if single else '"'
            cells = next(csv.reader([line], delimiter=separator, quotechar=quote, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [_unquoted(cell.strip()) for cell in cells]


def _unquoted(cell: str) -> str:
    quoted_text = _QUOTED.fullmatch(cell)
    return (quoted_text[1] or quoted_text[2] or "").strip() if quoted_text else cell


def _ends_in_quotes(line: str) -> bool:
    """Return whether the last quotation mark that is not doubled opens a cell."""
    before = line.replace('""', "").rpartition('"')[0].removesuffix(" ")
    return before[-1:] in ("", ",", ";", "\t")


def _holds(line: str, separator: str) -> bool:
    """Return whether the separator can part the line at all."""
    return len(line.split(maxsplit=1)) > 1 if separator == " " else separator[0] in line


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(("#", "//")) and not _FORMULA_ERROR.match(line)


class Sheet:
    """A table's rows. Below a header, cells have the roles that it names, and without one those of `order`.

    `order` has `x` and `y`. Lines that `aside` accepts are the caller's to read. `system` is None if the file
    names none; it is `local` if it says that it has none. With `bare_rows`, it may have neither a system nor a header.
    """

    def __init__(
        self,
        file: TextFile,
        order: Sequence[str],
        aside: Callable[[str], object] = lambda _: False,
        *,
        bare_rows: bool = False,
    ) -> None:
        self.file = file
        self.columns = {role: Column(index) for index, role in enumerate(order)}
        self.system: CoordinateSystem | None = None
        self.local = False
        self.header_line = 0
        self._titles: list[str] = []
        self._separator = ""
        self._lines = {number: line for number, line in file.lines.items() if not aside(line)}
        self._full_tabs = {line.count("\t") for line in self._lines.values() if all(line.split("\t"))} - {0}
        top, first_row = self._read_top()
        if not (self.system or self.local or self.header_line or (bare_rows and first_row)):
            raise self.unlabelled()
        self.rows = list(self._rows(top))
        self.numbers = Numbers(c for row in self.rows for role, c in row.cells.items() if role not in _TEXT_ROLES)

    def unlabelled(self) -> CovimapError:
        """Return the error for a file that does not say what its coordinates are."""
        number, line = next(iter(self._lines.items()), (0, ""))
        return self.file.error(
            f"{quoted(line)} is neither a system of coordinates, {FORMS}, nor a header that names latitude and "
            "longitude; one of them must stand above the rows. Without a header, the easting or longitude comes first",
            number,
        )

    def rename(self, roles: Mapping[str, str]) -> None:
        """Give columns other roles."""
        self.columns = {roles.get(role, role): column for role, column in self.columns.items()}
        self.rows = [Row(r.line, {roles.get(k, k): cell for k, cell in r.cells.items()}, r.rest) for r in self.rows]

    def separator_of(self, row: Row) -> str:
        return (self._split_row(self._lines[row.line]) or (" ",))[0]

    def _read_top(self) -> tuple[int, int]:
        """Return the number of the last line that is no row, and that of the first row of a photo if nothing is above.

        A title may look like a row, above the real top.
        """
        top, first_row, mentions = 0, 0, []
        for number, line in self._lines.items():
            if is_crs(line):
                self._take_system(number, line)
            elif strip_decoration(line).lower() in NO_SYSTEM:
                self.local = True
            elif not self._take_header(number, line):
                if not is_comment(line) and self._split_row(line):
                    if top:
                        break
                    first_row = first_row or (number if IMAGE_FILE.search(line) else 0)
                elif code := mentioned_crs(line):
                    mentions.append((number, code))
                    top = number
                continue
            top = number
            if first_row:
                raise self.file.error(f"a row stands above the header in line {number}", first_row)
        for number, code in mentions if self.system is None else ():
            self._take_system(number, code)
        return top, first_row

    def _take_system(self, number: int, text: str) -> None:
        try:
            self.system = self.system or CoordinateSystem(text)
            is_same = self.system.is_named_by(text)
        except CovimapError as error:
            raise self.file.error(str(error), number) from None
        if not is_same:
            raise self.file.error(f"a second system of coordinates, after {quoted(self.system.text)}", number)

    def _take_header(self, number: int, line: str) -> bool:
        if not may_name_coordinates(line):
            return False
        readings, text = [], line.strip(" ").lstrip("#/ ")
        for separator in filter(lambda separator: _holds(text, separator), ";|\t, "):
            titles = split(re.sub(r"(?<!\s)\s+(?=[(\[])", "_", text) if separator == " " else text, separator)
            if not any(map(is_numeric, titles)) and len(titles) > 1:
                found = find_columns(titles)
                if {"x", "y"} <= found.keys() or {"latitude", "longitude"} <= found.keys():
                    readings.append((separator, titles, found))
        if not readings:
            return False
        separator, titles, found = readings[0]
        if not found.keys() & {"name", "time", "frame"} and (separator == " " or is_comment(line)):
            return False  # a sentence about the coordinates
        if separator == " " and 2 * len(found) < len(titles) and is_comment(line):
            return False
        for first, *others in found.values():
            if others:
                cause = f"the columns {quoted(first.title)} and {quoted(others[0].title)} say the same; rename one"
                raise self.file.error(cause, number)
        self.columns = {role: first for role, (first,) in found.items()}
        self.header_line, self._titles, self._separator = number, titles, separator
        return True

    def _coordinate_cells(self, cells: list[str]) -> list[str]:
        roles = [role for role in ("x", "y", "longitude", "latitude") if role in self.columns]
        return [cells[i] if (i := self.columns[role].index) < len(cells) else "" for role in roles]

    def _split(self, line: str, separator: str) -> list[str]:
        return split(line, separator, self.columns["name"].index if "name" in self.columns else None)

    def _split_row(self, line: str) -> tuple[str, list[str]] | None:
        """Return the first separator that puts numbers, or marks for none, where the coordinates belong, and the cells.

        Two tabs may only align a cell. In a line with as many as a full one has, they enclose an empty cell.
        """
        if not _DIGIT.search(line):
            return None
        has_gap = line.count("\t") in self._full_tabs and not all(line.split("\t"))
        for separator in ["\t"] if has_gap else filter(None, (self._separator, *_SEPARATORS)):
            if not _holds(line, separator):
                continue
            cells = self._split(line, separator)
            wanted = self._coordinate_cells(cells)
            unplaced = all(map(is_blank, wanted)) and any(map(is_numeric, cells))
            if sum(map(is_numeric, wanted)) >= 2 or (unplaced and len(cells) > 2):
                return separator, cells
        return None

    def _rows(self, top: int) -> Iterator[Row]:
        lines = iter(self._lines.items())
        for number, line in lines:
            if number <= top or (is_comment(line) and not is_crs(line)):
                continue
            if _TOTAL.match(line) and not IMAGE_FILE.search(line):
                continue
            line = re.sub(r"\s#\s.*", "", self._whole_row(number, line, lines))
            if parted := self._split_row(line):
                cells = parted[1]
                self._check_width(number, line, cells)
                named = {role: cells[c.index] for role, c in self.columns.items() if c.index < len(cells)}
                yield Row(number, named, [] if self.header_line else list(filter(None, cells[len(self.columns) :])))
            elif is_crs(line):
                self._take_system(number, line)
            elif not self._take_header(number, line) or self.header_line != number:
                self._skip_or_refuse(number, line)

    def _whole_row(self, number: int, line: str, lines: Iterator[tuple[int, str]]) -> str:
        """Return the line, joined with the following ones while a quoted cell runs on."""
        for _ in range(_MAX_CELL_LINES):
            if line.count('"') % 2 == 0 or not _ends_in_quotes(line):
                return line
            if (following := next(lines, None)) is None:
                break
            line += " " + following[1]
        raise self.file.error("a quotation mark is never closed", number)

    def _check_width(self, number: int, line: str, cells: list[str]) -> None:
        """Raise CovimapError for decimal commas between commas, which shift every cell and still look like numbers."""
        beyond = cells[len(self._titles) :] if self.header_line else []
        if any(map(is_numeric, beyond)):
            advice = "; with decimal commas, separate them by semicolons" if self._separator == "," else ""
            raise self.file.error(f"{count(len(cells), 'cell')} under a header of {len(self._titles)}{advice}", number)
        numeric = list(filter(is_numeric, cells))
        whole = len(numeric) > 3 and all(re.fullmatch(r"[-+]?\d+", cell) for cell in numeric)
        if whole and not self.header_line and re.search(r"\d,\d+,[-+]?\d", line):
            raise self.file.error("commas seem to part both cells and decimals; separate cells by semicolons", number)

    def _skip_or_refuse(self, number: int, line: str) -> None:
        """Skip a note or a photo without a position, and raise CovimapError for a row that cannot be read."""
        words = [word for word in re.split(r"[\s,;|\"]+", line) if not is_blank(word)]
        names_a_photo = bool(IMAGE_FILE.search(line))
        if names_a_photo and IMAGE_FILE.search(words[-1]) and not any(map(is_numeric, words)):
            return
        separator = self._separator or next((s for s in ";|\t" if s in line), " " if " " in line.strip() else ",")
        wanted = self._coordinate_cells(self._split(line, separator))
        if self.header_line and all(map(is_blank, wanted)) and separator in line:
            return
        if names_a_photo or sum(map(is_numeric, words)) >= max(2, len(words) / 2):
            wrong = next((cell for cell in wanted if not is_numeric(cell)), "")
            cause = f"{quoted(wrong)} is not a coordinate" if wrong else "a coordinate is missing"
            raise self.file.error(f"{cause}, in {quoted(line)}", number)

    def read(self, row: Row, role: str, what: str, reader: Callable[[str], float]) -> float | None:
        """Return a cell's value by `reader`, or None if it is blank. An error message calls it `what`."""
        try:
            return reader(row.cells[role]) if row.has(role) else None
        except ValueError as error:
            raise self.file.error(f"the {what} {quoted(row.cells[role])} {error}", row.line) from None

    def length(self, row: Row, role: str, what: str, unit_m: float = 1.0) -> float | None:
        """Return a cell's length in metres. `unit_m` is for a cell and a title that name no unit."""
        unit_m = (self.columns[role].unit if role in self.columns else None) or unit_m
        return self.read(row, role, what, lambda cell: self.numbers.length(cell, unit_m))
