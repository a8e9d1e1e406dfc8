"""Where a photo or a frame was taken, and how well that is known."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal

import msgspec
import numpy as np

# `file` is one that the user named. It wins over the others, which come with the photo or the video.
PositionSource = Literal["exif", "xmp", "srt", "gpx", "file"]
Datum = Literal["", "sea", "ellipsoid", "takeoff"]  # what an altitude is counted from; empty if that is not known
Solution = Literal["fixed", "float", "uncorrected"]  # of a receiver that can use the carrier's phase

MAX_METRES = 1e7  # of an altitude or an accuracy
METRES_PER_DEGREE = 111_200  # of latitude, to half a percent
METRES_PER_DOP = 2.0  # a receiver's error along one axis when its dilution of precision is 1

# Until it has fixed the carrier's ambiguities, a receiver states its noise and leaves out its bias.
_LEAST_M: dict[Solution, float] = {"fixed": 0.0, "float": 0.3, "uncorrected": 1.5}
_DJI_FIXED, _DJI_FLOAT = 50, 32  # of DJI's flag; lower values are solutions without corrections, and 0 is none
_LONG_GAP = 5.0  # times a track's usual step: the receiver had lost its fix
_SHORT_GAP_S = 2.5  # bridged in any track
_REACH_S = 0.05  # beyond a fix at the end of a track or of a gap: a frame's rounding


def is_place(latitude: float, longitude: float) -> bool:
    """Return whether these are valid coordinates. Two zeros are what a receiver without a fix writes."""
    return abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude, longitude) != (0, 0)


def dji_solution(flag: float) -> Solution:
    return "fixed" if flag == _DJI_FIXED else "float" if flag >= _DJI_FLOAT else "uncorrected"


def rtk_accuracies(
    solution: Solution, north_m: float, east_m: float, up_m: float | None
) -> tuple[float | None, float | None]:
    """Return the horizontal and the vertical accuracy, from the deviations that a receiver states. Zero is unknown."""
    least_m = _LEAST_M[solution]
    horizontal_m = max(north_m, east_m, least_m) if max(north_m, east_m) > 0 else None
    return horizontal_m, max(up_m, 2 * least_m) if up_m and up_m > 0 else None


def shifts_in_use(of_control: str, of_positions: Iterable[str]) -> list[str]:
    """Return the names of a map's datum shifts: its control's, and then its positions', the commonest first."""
    return [name for name in (of_control, *dict(Counter(of_positions).most_common())) if name]


class Position(msgspec.Struct, frozen=True):
    """A position in degrees on WGS 84, and metres. What is None is not known.

    `horizontal_m` is the standard deviation along each level axis, and `vertical_m` that of the altitude.
    `gimbal` is yaw clockwise from north, pitch up from the horizon, and roll with the right side down, in degrees.
    `datum_shift` names the transformation that brought it to WGS 84, if it was given on another datum.
    """

    latitude: float
    longitude: float
    altitude: float | None = None
    horizontal_m: float | None = None
    vertical_m: float | None = None
    source: PositionSource = "exif"
    datum: Datum = ""
    gimbal: tuple[float, float, float] | None = None
    datum_shift: str = ""

    @property
    def coordinates(self) -> tuple[float, float, float | None]:
        return self.latitude, self.longitude, self.altitude


class GpsTrack(msgspec.Struct):
    """A video's positions. `at` (n,) float64 rises, in seconds from its first frame, or in frames if `by_index`.

    `fixes` (n, 5) float64 holds the first five fields of `Position`, with NaN for None.
    """

    at: np.ndarray
    fixes: np.ndarray
    source: PositionSource
    datum: Datum = ""
    by_index: bool = False
    datum_shift: str = ""

    @classmethod
    def of(
        cls, rows: Sequence[Sequence[float]], source: PositionSource, datum: Datum = "", *, by_index: bool = False
    ) -> "GpsTrack":
        """Build a track from rows of a time and a fix, in any order. Of rows with one time, the first counts."""
        table = np.array(rows, float)
        at, first = np.unique(table[:, 0], return_index=True)
        return cls(at, table[first, 1:], source, datum, by_index)

    def interpolate(self, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return rows (m, 5) like `fixes` for these frames. They are NaN outside the track and in its gaps.

        Between two fixes, a stated accuracy widens by how far the track's bend there may lead from a straight line.
        """
        wanted = np.asarray(indices if self.by_index else times, float)
        steps = np.diff(self.at)
        longest = max(_LONG_GAP * np.median(steps) if len(steps) else 0.0, 0.0 if self.by_index else _SHORT_GAP_S)
        after = np.searchsorted(self.at, wanted).clip(max=len(self.at) - 1)
        before = (after - 1).clip(min=0)
        since, until = wanted - self.at[before], self.at[after] - wanted
        bridged = (since > 0) & (until > 0) & (since + until <= longest)
        change = self.fixes[after] - self.fixes[before]
        change[:, 1] = (change[:, 1] + 180) % 360 - 180
        between = self.fixes[before] + change * (since / np.where(bridged, since + until, 1.0))[:, None]
        between[:, 1] -= 360 * np.round(between[:, 1] / 360)
        astray_m = np.maximum(self._bend(before), self._bend(after)) * (since * until)[:, None] / 2
        between[:, 3:] = np.hypot(between[:, 3:], astray_m).clip(max=MAX_METRES)
        nearest = np.where(np.abs(since) < np.abs(until), before, after)
        reached = np.abs(self.at[nearest] - wanted) <= _REACH_S
        return np.where(bridged[:, None], between, np.where(reached[:, None], self.fixes[nearest], np.nan))

    def _bend(self, rows: np.ndarray) -> np.ndarray:
        """Return the horizontal and vertical acceleration (m, 2) at these fixes, in metres and units of `at`."""
        if len(self.at) < 3:
            return np.zeros((len(rows), 2))
        around = rows.clip(1, len(self.at) - 2)[:, None] + np.arange(-1, 2)
        steps, moves = np.diff(self.at[around]), np.diff(self.fixes[around, :3], axis=1)
        moves[..., 1] = ((moves[..., 1] + 180) % 360 - 180) * np.cos(np.radians(self.fixes[rows, :1]))
        change = np.diff(moves / steps[..., None], axis=1)[:, 0] / steps.mean(axis=1, keepdims=True)
        return np.c_[np.hypot(change[:, 0], change[:, 1]) * METRES_PER_DEGREE, np.nan_to_num(np.abs(change[:, 2]))]

    def position(self, index: int, time: float) -> Position | None:
        latitude, longitude, *rest = self.interpolate(np.array([index]), np.array([time]))[0].tolist()
        if math.isnan(latitude):
            return None
        altitude, horizontal_m, vertical_m = (None if math.isnan(value) else value for value in rest)
        known = altitude, horizontal_m, vertical_m, self.source, self.datum
        return Position(latitude, longitude, *known, datum_shift=self.datum_shift)
