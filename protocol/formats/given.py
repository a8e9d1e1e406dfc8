"""Read the file of `--positions`, of any kind, as positions of photos and GPS tracks of videos."""

import os
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from covimap.protocol.formats.clocks import Basis, Span, clock_lead_s, for_video, is_dated
from covimap.protocol.formats.gpx import is_gpx, read_gpx
from covimap.protocol.formats.listed import PositionTable
from covimap.protocol.formats.media import MediaIndex, MediaItem
from covimap.protocol.formats.rtklib import is_of_exposures, is_rtklib, read_rtklib
from covimap.protocol.formats.shots import is_mrk, read_mrk
from covimap.protocol.formats.subtitles import cues, is_srt, track_of
from covimap.protocol.formats.text import TextFile
from covimap.protocol.formats.times import zone_s
from covimap.protocol.positions import GpsTrack, Position

_TOO_LONG = 20.0  # times a video's length; a track of that many seconds is rather one of milliseconds
_NAMED = 3
_SHUTTER_S = 1.5  # by which a clock of whole seconds may stray from the moments of its photos


def read_positions(
    path: str | os.PathLike[str] | TextFile,
    media: MediaIndex,
    note: Callable[[str], None],
    offset_s: float | None = None,
) -> "MatchedPositions":
    """Return the positions that the file gives. Raises CovimapError with the line and the cause.

    `note` is told what is not used or is assumed. `offset_s` is how far the camera's clock is ahead of a dated track's.
    """
    file = path if isinstance(path, TextFile) else TextFile(path)
    matched = MatchedPositions(file, media, note, offset_s)
    if is_gpx(file):
        matched.add_track(None, read_gpx(file, note))
    elif is_srt(file):
        try:
            if (subtitled := track_of(cues(file))) is None:
                raise ValueError("these subtitles hold no positions in any of DJI's or Autel's forms")
        except ValueError as error:
            raise file.error(str(error)) from None
        matched.add_track(None, subtitled, has_unit=True)
    elif is_rtklib(file):
        matched.add_track(None, read_rtklib(file, note), exposures=is_of_exposures(file))
    elif is_mrk(file):
        matched.photos = read_mrk(file, media, note)
    else:
        table = PositionTable(file, media, note)
        matched.photos = table.photos
        for video, track in table.tracks.items():
            matched.add_track(video, track, has_unit=table.has_unit)
    matched.check()
    return matched


def _paired(times: dict[MediaItem, float], track: GpsTrack) -> dict[MediaItem, Position]:
    """Return each photo with the fix of the same rank, if they are as many and at the same intervals.

    Interpolation would cost metres, since a camera's clock has whole seconds and an offset of its own.
    """
    photos = sorted(times, key=lambda photo: (times[photo], photo.name))
    if len(photos) != len(track.at) or np.ptp([times[photo] for photo in photos] - track.at) > _SHUTTER_S:
        return {}
    return {photo: at for photo, time in zip(photos, track.at, strict=True) if (at := track.position(0, time))}


class MatchedPositions:
    """The positions of `photos` and the GPS `tracks` of videos, as they are matched from one file."""

    def __init__(self, file: TextFile, media: MediaIndex, note: Callable[[str], None], offset_s: float | None) -> None:
        self.photos: dict[MediaItem, Position] = {}
        self.tracks: dict[MediaItem, GpsTrack] = {}
        self._file, self._media, self._note, self._offset_s = file, media, note, offset_s
        self._failures: list[str] = []
        self._dated = False

    def add_track(
        self, video: MediaItem | None, track: GpsTrack, *, has_unit: bool = False, exposures: bool = False
    ) -> None:
        """Match the track to its video, or by its dates to all that is fed. With `exposures`, each fix is a photo's."""
        track = replace(track, source="file")
        if not is_dated(track):
            video = video or self._only_video()
            self._check_reach(video, track, has_unit)
            self.tracks[video] = track
            return
        self._dated = True
        for item in [video] if video else self._media.videos:
            try:
                self.tracks[item] = for_video(track, self._span(item), self._offset_s, self._note_about(item.name))
            except ValueError as error:
                self._failures.append(f"{item.name}: {error}")
        if video is None:
            self._place_photos(track, exposures)

    def check(self) -> None:
        """Raise CovimapError if nothing was matched, and else note what was not."""
        if not (self.photos or self.tracks):
            raise self._file.error(self._failures[-1] if self._failures else "there is nothing to match it to")
        if self._offset_s is not None and not self._dated:
            raise self._file.error("--clock-offset is for a track with dates, and this file has none")
        for failure in self._failures:
            self._note(self._file.say(f"it gives no position to {failure}"))
        missing = [item.name for item in self._media.fed if not item.video and item not in self.photos]
        if self.photos and missing:
            some = ", ".join(missing[:_NAMED]) + ", ..." * (len(missing) > _NAMED)
            remark = f"{len(missing)} of the photos are not in it, and keep any position of their own: {some}"
            self._note(self._file.say(remark))

    def _note_about(self, name: str) -> Callable[[str], None]:
        return lambda remark: self._note(self._file.say(f"{name}: {remark}"))

    def _only_video(self) -> MediaItem:
        if len(videos := self._media.videos) == 1:
            return videos[0]
        with suppress(ValueError):
            if namesake := self._media.find(self._file.path.stem, video=True):
                return namesake[0]
        if videos:
            advice = "name it after one, or add a column `video`"
            raise self._file.error(f"it may be the track of any of the videos; {advice}")
        raise self._file.error("it is the track of a video, and there is none; photos need names, or times with dates")

    def _span(self, video: MediaItem) -> Span:
        if video.path is None or video.duration_s is not None:
            return Span(None, video.duration_s)

        from covimap.protocol.formats.videos import span_of  # FFmpeg is slow to load

        return span_of(video.path)

    def _check_reach(self, video: MediaItem, track: GpsTrack, has_unit: bool) -> None:
        if track.by_index or not (duration_s := self._span(video).duration_s):
            return
        first, last = track.at[0], track.at[-1]
        times = f"its times run from {first:.10g} to {last:.10g}, and {video.name} lasts {duration_s:.0f} s"
        if first > duration_s or last < 0:
            raise self._file.error(f"{times}; count them from its first frame, or give them dates")
        if last > _TOO_LONG * duration_s and not has_unit:
            raise self._file.error(f"{times}; name their unit in the header, as `time (ms)` or `time (s)`")

    def _place_photos(self, track: GpsTrack, exposures: bool) -> None:
        """Interpolate the photos' positions at their times, camera by camera, since each has a clock of its own."""
        from PIL.ExifTags import Base

        from covimap.protocol.formats import exif

        clocks: dict[tuple[str, Basis], dict[MediaItem, float]] = {}
        photos = [item for item in self._media.fed if not item.video]
        for photo in photos:
            if (taken := exif.taken(tags := photo.tags())) is not None:
                basis: Basis = "local"
                with suppress(ValueError):
                    taken, basis = taken - zone_s(str(tags.get(Base.OffsetTimeOriginal))), "zoned"
                clocks.setdefault((str(tags.get(Base.Model, "")).strip("\0 "), basis), {})[photo] = taken
        if photos and not clocks:
            self._failures.append("the photos: they do not say when they were taken")
        for (camera, basis), times in clocks.items():
            name = f"the photos of {camera!r}" if camera and len(clocks) > 1 else "the photos"
            if exposures and (paired := _paired(times, track)):
                self.photos |= paired
                continue
            note = self._note_about(name)
            if exposures:
                note("they do not pair off with its events, so positions are interpolated at their times")
            try:
                lead_s = clock_lead_s(track, np.array(list(times.values())), basis, self._offset_s, note)
            except ValueError as error:
                self._failures.append(f"{name}: {error}")
                continue
            placed = {photo: track.position(0, taken - lead_s) for photo, taken in times.items()}
            self.photos |= {photo: position for photo, position in placed.items() if position}
