"""Choose the reader for a source of frames."""

from collections.abc import Iterator
from typing import Protocol

from covimap.nodes.video.decoding import DecodedFrame, ImageSequence, Video
from covimap.nodes.video.opening import Trust
from covimap.nodes.video.pushed import PushedFrames
from covimap.protocol.messages import VideoSource

_SYSTEM_TRUST = Trust()


class FrameSource(Protocol):
    """What every reader has in common with a `Video`."""

    live: bool
    buffered: bool
    length: int
    damage: str
    tls_warning: str

    def pictures(self) -> Iterator[DecodedFrame]: ...

    def stop(self) -> None: ...

    def close(self) -> None: ...


def open_source(source: VideoSource, timeout_s: float, trust: Trust = _SYSTEM_TRUST) -> FrameSource:
    if source.kind == "bag":
        from covimap.nodes.video.bags import BagFrames

        return BagFrames(source)
    if source.kind == "pushed":
        return PushedFrames(source, timeout_s)
    return ImageSequence(source) if source.kind == "sequence" else Video(source, timeout_s, trust)
