"""The times of numbered frames, from a `times.txt` or from their file names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import Source
from covimap.protocol.formats.text import TextFile, quoted

_FILES = "times.txt", "timestamps.txt"
_STAMP = re.compile(r"(1\d{9}|2\d{9})(?:\.(\d{1,9})|(\d{3}|\d{6}|\d{9}))")  # seconds since 1970, and a fraction


def frame_times(files: Sequence[Source], *, strict: bool = True) -> list[float] | None:
    """Return the rising times in seconds of one folder's files, if it tells them.

    If `strict`, a bad list among the files raises CovimapError. One beside their folder may be for something else.
    """
    folder = Path(files[0].location).absolute().parent
    for path in (place / name for place in (folder, folder.parent) for name in _FILES):
        try:
            if path.is_file() and (times := _listed(TextFile(path), files)):
                return times
        except CovimapError:
            if strict and path.parent == folder:
                raise
    stamps = [_STAMP.fullmatch(Path(file.location).stem) for file in files]
    times = [float(f"{found[1]}.{found[2] or found[3]}") for found in stamps if found]
    return times if len(times) == len(files) and _rise(times) else None


def photo_times(sources: Sequence[Source]) -> dict[Source, float]:
    """Return the times of those photos whose folders tell them."""
    folders: dict[Path, list[Source]] = defaultdict(list)
    for source in sources:
        if source.kind == "photo" and not source.problem:
            folders[Path(source.location).parent].append(source)
    times = ((files, frame_times(files, strict=False)) for files in folders.values())
    return {file: time for files, found in times if found for file, time in zip(files, found, strict=True)}


def _rise(times: list[float]) -> bool:
    return all(before < after for before, after in pairwise(times))


def _listed(file: TextFile, files: Sequence[Source]) -> list[float] | None:
    """Read lines of `time`, or of `name time ...`. A file with another number of lines is for other images."""
    lines = {number: line.strip() for number, line in file.lines.items() if not line.lstrip().startswith("#")}
    if len(lines) != len(files):
        return None
    times = []
    for (number, line), frame in zip(lines.items(), files, strict=True):
        cells = line.replace(",", " ").split() or [""]
        try:
            if re.match(r"\d{4}-\d\d-\d\d", line):
                moment = datetime.fromisoformat(line)
                time = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            else:
                named = len(cells) > 1 and cells[0] in (Path(frame.location).stem, Path(frame.location).name)
                time = float(cells[1] if named and "." not in Path(frame.location).stem else cells[0])
        except ValueError:
            raise file.error(f"{quoted(line)} is not a time in seconds", number) from None
        while 1e10 < time < 1e20:  # milliseconds, microseconds or nanoseconds since 1970
            time /= 1000
        times.append(time)
    if not (_rise(times) and abs(times[0]) + abs(times[-1]) < 1e11):
        raise file.error("its times do not rise from line to line")
    return times
