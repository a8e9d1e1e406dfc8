"""Read a video file's time span, and the GPS track that comes beside it or inside it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import av

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.video_files import open_file
from covimap.protocol.formats.clocks import Span, for_video
from covimap.protocol.formats.gpx import read_gpx
from covimap.protocol.formats.subtitles import Cue, cues, track_of
from covimap.protocol.formats.text import TextFile
from covimap.protocol.formats.times import DATED_S, date_s
from covimap.protocol.positions import GpsTrack

_UNREADABLE = (av.FFmpegError, OSError, ValueError, EOFError)  # the tracker says why
_MAX_CUE_BYTES = 2048
_Note = Callable[[str], None]


def span_of(video: Path) -> Span:
    try:
        with open_file(str(video)) as container:
            tags = {key.lower(): value for key, value in container.metadata.items()}
            duration_s = (container.duration or 0) / av.time_base or None
    except _UNREADABLE:
        return Span()
    with suppress(KeyError, ValueError):
        return Span(date_s(tags["com.apple.quicktime.creationdate"]), duration_s, "zoned")
    with suppress(KeyError, ValueError):
        if (created_s := date_s(tags["creation_time"])) > DATED_S:  # else the clock was never set
            if "com.android.version" in tags:  # it writes the header when the recording stops
                return Span(created_s - (duration_s or 0), duration_s, "zoned")
            return Span(created_s, duration_s)
    return Span(None, duration_s)


def own_track(video: Path, note: _Note) -> GpsTrack | None:
    """Return the video's own GPS track. An unusable file is no reason to refuse the video: `note` is told of it."""
    return _from_sidecar(video, note) or _from_subtitles(video, note) or _from_folder(video, note)


def _from_sidecar(video: Path, note: _Note) -> GpsTrack | None:
    """Return the track of a subtitle or GPX file that is named after the video."""
    stems = video.stem.casefold(), video.name.casefold()
    for path in _files_beside(video, ".srt") + _files_beside(video, ".gpx"):
        try:
            if path.stem.casefold() in stems and (track := _read_track(TextFile(path), video, note)):
                return track
        except CovimapError as error:
            note(f"positions are not read from {error}")
        except ValueError as error:
            note(f"positions are not read from {path}: {error}")
    return None


def _from_folder(video: Path, note: _Note) -> GpsTrack | None:
    """Return the track of any GPX file in the video's folder that covers the time which the video states."""
    paths = _files_beside(video, ".gpx")
    if not paths or (span := span_of(video)).start_s is None:
        return None
    for path in paths:
        with suppress(CovimapError, ValueError):
            track = for_video(read_gpx(TextFile(path), lambda _: None), span, 0.0, note)
            if span.basis != "zoned":
                note(f"its positions are from {path}, with its clock taken for UTC")
            return track
    return None


def _files_beside(video: Path, suffix: str) -> list[Path]:
    try:
        return sorted(path for path in video.parent.iterdir() if path.suffix.lower() == suffix and path.is_file())
    except OSError:
        return []


def _read_track(file: TextFile, video: Path, note: _Note) -> GpsTrack | None:
    if file.path.suffix.lower() == ".srt":
        return track_of(cues(file))
    return for_video(read_gpx(file, note), span_of(video), None, lambda remark: note(file.say(remark)))


def _from_subtitles(video: Path, note: _Note) -> GpsTrack | None:
    try:
        found = list(_subtitles(video))
    except _UNREADABLE:
        return None
    try:
        return track_of(found)
    except ValueError as error:
        note(f"positions are not read from its subtitles: {error}")
        return None


def _subtitles(video: Path) -> Iterator[Cue]:
    with open_file(str(video)) as container:
        if not (streams := container.streams.subtitles) or not container.streams.video:
            return
        picture = container.streams.video[0]
        start_s = float((picture.start_time or 0) * (picture.time_base or 0))
        for other in container.streams:  # so that the pictures are skipped, not read
            other.discard = av.stream.Discard.default if other.type == "subtitle" else av.stream.Discard.all
        counted = container.format.name.startswith("mov")  # two bytes of length stand before the text
        for packet in container.demux(*streams):
            if packet.pts is not None and packet.time_base:
                text = bytes(packet)[2 * counted : _MAX_CUE_BYTES].decode(errors="replace")
                yield Cue(float(packet.pts * packet.time_base) - start_s, text)
