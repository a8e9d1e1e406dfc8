"""Take the metadata out of a JPEG or PNG file, and leave its pixels' encoding as it is."""

import re

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # that has a segment, or ends the picture
_END, _COMMENT = 0xD9, 0xFE
_COLOUR_SEGMENTS = {0xE0: b"JFIF\0", 0xE2: b"ICC_PROFILE\0", 0xEE: b"Adobe"}
_PIXEL_CHUNKS = b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"sBIT"


def without_metadata(data: bytes) -> bytes:
    """Only what decoding needs is kept. Whatever follows the picture, such as a second one or a clip, goes too."""
    return _png(data) if data.startswith(b"\x89PNG") else _jpeg(data)


def _jpeg(data: bytes) -> bytes:
    kept, at, in_scan = [data[:2]], 2, False
    while found := _MARKER.search(data, at):
        kept += [data[at : found.start()]] * in_scan
        if (kind := found[0][1]) == _END:
            break
        at, in_scan = found.end() + int.from_bytes(data[found.end() : found.end() + 2]), kind == 0xDA
        is_metadata = kind == _COMMENT or 0xE0 <= kind <= 0xEF
        if not is_metadata or (kind in _COLOUR_SEGMENTS and data.startswith(_COLOUR_SEGMENTS[kind], found.end() + 2)):
            kept.append(data[found.start() : at])
    else:
        kept += [data[at:]] * in_scan
    return b"".join([*kept, b"\xff\xd9"])


def _png(data: bytes) -> bytes:
    kept, at, kind = [data[:8]], 8, b""
    while at < len(data) and kind != b"IEND":
        end, kind = at + 12 + int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8]
        kept += [data[at:end]] * (kind in _PIXEL_CHUNKS)
        at = end
    return b"".join(kept)
