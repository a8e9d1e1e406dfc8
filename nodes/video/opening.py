"""Have FFmpeg open a file, a device or a URL, and say in plain words why it could not."""

import io
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import av
from av.container import InputContainer

from covimap.nodes.video.stamped_parts import StampedParts
from covimap.nodes.video.tls import UntrustedError, open_checked
from covimap.nodes.video.webcam import choose_mode
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import redact
from covimap.protocol.feeding.video_files import FILE_FORMATS, open_file
from covimap.protocol.messages import VideoSource

_ONE_CONNECTION_FORMATS = f"{FILE_FORMATS},live_flv,m4v,mjpeg,mpjpeg,mxg,jpeg_pipe"
_SCHEMES = ("rtsp", "rtsps", "rtmp", "rtmps", "http", "https", "udp", "tcp")
_NETWORK_OPTIONS = {
    "protocol_whitelist": "rtsp,rtsps,rtmp,rtmps,rtp,udp,tcp,tls,http,https,httpproxy,crypto",
    "rtsp_transport": "tcp",
    "analyzeduration": "500000",
}
_MAX_PART_BYTES = 1 << 28
_DEVICE_FORMATS = {"linux": "v4l2", "darwin": "avfoundation"}
_ADVICE = "to trust it, name it in the launch option tracking.trusted_certificate"


@dataclass(frozen=True)
class Trust:
    """A file of certificates to trust beside the system's, and whether to `refuse` a server that is not trusted."""

    certificate: str = ""
    refuse: bool = False


class Connection:
    """An open `container`. `tls_warning` is a warning about its server; `refusal` says why a part was not fetched.

    The container must be closed: PyAV crashes when it collects one whose parts were handed to it.
    """

    def __init__(self, source: VideoSource, timeout_s: float, trust: Trust) -> None:
        self.tls_warning = self.refusal = ""
        self.parts: StampedParts | None = None
        self._timeout_s, self._trust, self._has_playlist = timeout_s, trust, False
        location = os.fsdecode(source.location)
        self.is_http = source.kind == "url" and location.lower().startswith("http")
        try:
            if source.kind == "file":
                self.container = open_file(location)
            elif source.kind == "device":
                self.container = _open_device(location, source)
            elif source.kind == "pipe":
                options = {"format_whitelist": f"{_ONE_CONNECTION_FORMATS},nut", "protocol_whitelist": "file"}
                self.container = av.open(f"file:{location}", container_options=options, metadata_errors="replace")
            else:
                self.container = self._open_url(location)
                if self.is_http and self.container.format.name == "mpjpeg" and not self.container.size:
                    self._reopen_with_headers(location)
        except av.ExitError:
            raise CovimapError(self.refusal or f"{redact(location)} gave no answer in {timeout_s:g} s") from None
        except (av.FFmpegError, OSError, ValueError) as error:
            if source.kind in ("file", "pipe"):
                cause = "not a video of a known format, or cut off before its index"
                raise CovimapError(cause if isinstance(error, ValueError | EOFError) else cause_of(error)) from None
            subject = redact(location) if source.kind == "url" else f"{location} as a camera"
            raise CovimapError(self.refusal or f"cannot open {subject}: {cause_of(error)}") from None

    def close(self) -> None:
        self.container.close()
        if self.parts:
            self.parts.connection.close()

    def _reopen_with_headers(self, url: str) -> None:
        self.container.close()
        self.parts = StampedParts(self._open_url(url, "data"))
        try:
            file: Any = self.parts
            self.container = av.open(file, "r", "mpjpeg", container_options={"analyzeduration": "1", "probesize": "32"})
        except BaseException:
            self.parts.connection.close()
            raise

    def _open_url(self, url: str, layout: str | None = None) -> InputContainer:
        scheme, _, rest = url.partition("://")
        if scheme.lower() not in _SCHEMES:
            raise CovimapError(f"{redact(url)} is not a URL of {', '.join(_SCHEMES)}")
        url, bare = f"{scheme.lower()}://{rest}", scheme.lower() in ("udp", "tcp")  # which may not send a playlist
        try:
            if self._trust.refuse and self.is_http and not layout:
                return self._open_strictly(url)
            return self._open_checked(url, {"format_whitelist": _ONE_CONNECTION_FORMATS} if bare else {}, layout)
        except UntrustedError as error:
            if self._trust.refuse:
                raise CovimapError(f"{error}; {_ADVICE}") from None
            self.tls_warning = f"{error}, so the stream could be overheard or forged; {_ADVICE}"
        return self._connect(url, {"tls_verify": "0"}, layout)

    def _open_strictly(self, url: str) -> InputContainer:
        """Open an HTTP URL. FFmpeg checks no certificate for what a playlist names, so we fetch each part for it."""
        with suppress(av.ArgumentError):
            return self._open_checked(url, {"format_whitelist": _ONE_CONNECTION_FORMATS})
        return self._connect(url, {"http_persistent": "0", "http_multiple": "0"}, "hls", io_open=self._fetch)

    def _fetch(self, url: str, _flags: int, options: dict[str, str]) -> io.BytesIO:
        """Download a part of a playlist. If that fails it is empty, and FFmpeg skips it like a missing one."""
        data = io.BytesIO()
        try:
            with self._open_checked(url, options, "data") as part:
                for packet in part.demux():
                    data.write(bytes(packet))
                    if data.tell() > _MAX_PART_BYTES or not (self._has_playlist or data.getvalue().startswith(b"#")):
                        return io.BytesIO()  # an endless stream of some other format
                    self._has_playlist = True
        except UntrustedError as error:
            self.refusal = f"{error}; {_ADVICE}"
        except (av.FFmpegError, OSError, CovimapError):
            pass
        data.seek(0)
        return data

    def _open_checked(self, url: str, options: dict[str, str], layout: str | None = None) -> InputContainer:
        return open_checked(
            url, lambda tls: self._connect(url, options | tls, layout), self._trust.certificate, self._timeout_s
        )

    def _connect(self, url: str, options: dict[str, str], layout: str | None = None, **more: Any) -> InputContainer:
        more |= {"container_options": options | _NETWORK_OPTIONS, "metadata_errors": "replace"}
        return av.open(url, "r", layout, timeout=self._timeout_s, **more)


def _open_device(path: str, source: VideoSource) -> InputContainer:
    driver = _DEVICE_FORMATS.get(sys.platform)
    mode = choose_mode(path, source.capture) if driver == "v4l2" else source.capture
    options = {
        "video_size": mode.size and "{}x{}".format(*mode.size),
        "framerate": mode.rate,
        "pixel_format": mode.format,
    }
    return av.open(path, "r", driver, container_options={key: str(value) for key, value in options.items() if value})


def cause_of(error: Exception) -> str:
    """Return the error's cause without PyAV's own text, which would repeat the URL."""
    return str(getattr(error, "strerror", None) or type(error).__name__).rstrip(".")
