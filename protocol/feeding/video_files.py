"""Have FFmpeg open a video file, and nothing that the file may name."""

import os
from contextlib import suppress

import av
from av.container import InputContainer

# A file may not be a playlist, which could name other files or hosts.
FILE_FORMATS = "mov,matroska,avi,mpegts,mpeg,flv,asf,ogg,mxf,h264,hevc,ivf,yuv4mpegpipe,wav,mp3,flac,aac"


def open_file(path: str) -> InputContainer:
    options = {"format_whitelist": FILE_FORMATS, "protocol_whitelist": "file"}
    with suppress(ValueError):
        return av.open(f"file:{path}", container_options=options, metadata_errors="replace")
    # FFmpeg may have judged by a wrong extension. A file that is opened by its descriptor has no name.
    file = os.fdopen(os.open(path, os.O_RDONLY), "rb")
    return av.open(file, "r", container_options=options, metadata_errors="replace")
