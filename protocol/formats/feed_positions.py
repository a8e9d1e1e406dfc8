"""Give a feed the positions or the poses in the file that the user has named."""

import os
from dataclasses import replace
from pathlib import Path

from covimap.protocol.errors import UsageError
from covimap.protocol.feeding.feeds import Feed, Placements


def with_positions(
    feed: Feed, file: str | os.PathLike[str] | None, clock_offset: str | None, map_folder: Path | None
) -> Feed:
    """Apply `--positions` and `--clock-offset` to the feed. The file may also name what `map_folder` holds."""
    if file is None:
        if clock_offset is not None:
            raise UsageError("--clock-offset needs --positions FILE")
        return replace(feed, remarks=(*feed.remarks, *_unused_lists(feed)))

    from covimap.protocol.formats.listed import local_sheet
    from covimap.protocol.formats.text import TextFile

    if (sheet := local_sheet(text := TextFile(file))) is not None:
        from covimap.protocol.formats.feed_poses import with_local_positions

        return with_local_positions(feed, sheet, map_folder)

    from covimap.protocol.formats.clocks import parse_offset
    from covimap.protocol.formats.given import read_positions
    from covimap.protocol.formats.media import MediaIndex

    remarks, offset_s = list(feed.remarks), parse_offset(clock_offset)
    given = read_positions(text, MediaIndex(feed.sources, map_folder, feed.masking, feed.fps), remarks.append, offset_s)
    placements = Placements(
        {photo.source: position for photo, position in given.photos.items() if photo.source},
        {video.source: track for video, track in given.tracks.items() if video.source},
        {photo.number: position for photo, position in given.photos.items() if photo.number is not None},
        {video.number: track for video, track in given.tracks.items() if video.number is not None},
    )
    return replace(feed, placements=placements, remarks=tuple(remarks))


def with_poses(feed: Feed, file: str | os.PathLike[str] | None, hold: bool, map_folder: Path | None) -> Feed:
    """Apply `--poses` and `--hold-poses` to the feed."""
    if file is None:
        if hold:
            raise UsageError("--hold-poses needs --poses PATH")
        return feed
    if feed.poses:
        raise UsageError("--poses and local --positions each give the map a frame; give one of them")

    from covimap.protocol.formats.feed_poses import with_listed_poses

    return with_listed_poses(feed, file, hold, map_folder)


def _unused_lists(feed: Feed) -> list[str]:
    """Return a remark for each geo.txt among the photos or above them, which OpenDroneMap would find by itself."""
    folders = {Path(source.location).parent for source in feed.sources if source.kind == "photo"}
    lists = {place / "geo.txt" for folder in folders for place in (folder, folder.parent)}
    return [f"{path} is not used; to use it add `--positions {path}`" for path in sorted(filter(os.path.isfile, lists))]
