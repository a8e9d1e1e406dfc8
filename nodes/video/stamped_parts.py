"""Read the `X-Timestamp` headers of an MJPEG stream, which FFmpeg's demuxer passes over."""

import re
from collections import deque

from av.container import InputContainer

_HEADER = re.compile(rb"\nX-Timestamp: *(\d{1,19}(?:\.\d{1,9})?) *\r?\n", re.I)
_OVERLAP = 64  # bytes, for a header that two reads share


class StampedParts:
    """A file for FFmpeg to read: the bytes of a connection that was opened as `data`."""

    def __init__(self, connection: InputContainer) -> None:
        self.connection, self._packets = connection, connection.demux()
        self._unread, self._tail, self._received = b"", b"", 0
        self._stamps: deque[tuple[int, float]] = deque()  # with the offsets at which their headers end

    def read(self, size: int) -> bytes:
        if not self._unread:
            self._unread = next((bytes(packet) for packet in self._packets if packet.size), b"")
            window, start = self._tail + self._unread, self._received - len(self._tail)
            self._stamps += [
                (start + m.end(), float(m[1])) for m in _HEADER.finditer(window) if m.end() > len(self._tail)
            ]
            self._tail, self._received = window[-_OVERLAP:], self._received + len(self._unread)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def stamp_before(self, offset: int) -> float | None:
        """Return the time in seconds of the picture that begins at this offset, if it has one."""
        stamp = None
        while self._stamps and self._stamps[0][0] <= offset:
            stamp = self._stamps.popleft()[1]
        while stamp is not None and stamp > 1e10:  # milliseconds or less since 1970
            stamp /= 1000
        return stamp
