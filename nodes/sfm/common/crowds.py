"""Tell a crowd's photos from those of one photographer, by the cameras that they were calibrated with."""

from collections.abc import Iterable

_MIN_GROUPS = 3  # one camera's photos form two, if some are upside down or cropped


def is_crowd(cameras: Iterable[tuple[int, str]], images: int) -> bool:
    """Return whether strangers took most of so many `images`: they have nearly a camera each, of several groups.

    `cameras` holds the camera and its group's name for each photo among those images, and nothing for a video's frames.
    """
    groups = dict(cameras)
    return len(groups) > images / 2 and len(set(groups.values())) >= _MIN_GROUPS
