"""Give each frame a time in rising seconds from the first, however unreliable the source's timestamps are."""

_LEAST_STEP_S = 1e-3


class FileClock:
    """A frame whose timestamp is missing or does not rise comes one `period` after the last."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._origin: float | None = None
        self._time = -period

    def tick(self, stamp: float | None, _arrival: float) -> float:
        self._origin = stamp if self._origin is None else self._origin
        given = None if stamp is None or self._origin is None else stamp - self._origin
        self._time = given if given is not None and given > self._time else self._time + self._period
        return self._time

    def shortfall(self, start: float, duration: float) -> str:
        """Return in words where the frames ended, if that is before the end that the file declares.

        Muxers disagree, even within a format, on whether a duration counts from the `start` or from zero.
        """
        length, slack = self._time + self._period, max(0.5, 3 * self._period)
        end = length + (start if self._origin is None else self._origin)
        if end >= start + duration - slack or abs(end - duration) <= slack:
            return ""
        return f"at {self._time:.1f} of {duration:.1f} s" if end - length <= slack else f"at {self._time:.1f} s"


class LiveClock:
    """Follows the timestamps while they rise, and else the times at which the frames arrive."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._last: tuple[float | None, float] | None = None
        self._time = 0.0

    def tick(self, stamp: float | None, arrival: float) -> float:
        if self._last is not None:
            last_stamp, last_arrival = self._last
            if stamp is not None and last_stamp is None:  # RTSP gives none for its first frame
                self._time += self._period
            elif stamp is not None and last_stamp is not None and stamp > last_stamp:
                self._time += stamp - last_stamp
            else:
                self._time += max(arrival - last_arrival, _LEAST_STEP_S)
        self._last = stamp, arrival
        return self._time
