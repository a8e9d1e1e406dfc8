"""The names that images have in a map, and the keys that the tables find them by."""

import hashlib
import re
import struct

_MAX_PART_BYTES = 255  # of one file's or folder's name
_MAX_NAME_BYTES = 3000  # which leaves room for an export's folder in the system's 4096
_MAX_PARTS = 64
_SETTING = re.compile(r"\d ?mm\b|^(zoom |as [A-Z]|refined$|read out )")


def digest_key(digest: str) -> tuple[int, ...]:
    return struct.unpack(">4Q", bytes.fromhex(digest))


def text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def name_key(name: str) -> tuple[int, ...]:
    return digest_key(text_digest(name.casefold()))


def frame_name(stream: str, index: int) -> str:
    return f"{stream}/{index:06d}.jpg"


def safe_name(name: str) -> str:
    """Return `name` as a relative path of printable UTF-8 that stays inside any folder that it is joined to."""
    text = name.encode(errors="surrogateescape" if _from_disk(name) else "replace").decode(errors="surrogateescape")
    text = re.sub(r"[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", text)
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\\]", "_", text)
    parts = [part for part in map(shortened, text.split("/")) if part.strip(". ")][-_MAX_PARTS:]
    while len("/".join(parts).encode()) > _MAX_NAME_BYTES:
        del parts[0]
    return "/".join(parts) or "image"


def _from_disk(name: str) -> bool:
    return not re.search(r"[\ud800-\udc7f\udd00-\udfff]", name)


def shortened(part: str, limit: int = _MAX_PART_BYTES) -> str:
    """Cut a file name to `limit` bytes. Its end is kept, which holds the number and the extension."""
    return part.encode()[-limit:].decode(errors="ignore")


def without_serial(group: str) -> str:
    """Return the name of a group of cameras for users. After the make and the model, only settings are shown."""
    found = re.fullmatch(r"(.*)( \d+x\d+\D*(?: \[.*\])?)", group, re.DOTALL)
    if found is None or group.startswith("Camera("):
        return group
    parts = found[1].split(", ")
    return ", ".join([*parts[:2], *filter(_SETTING.search, parts[2:])]) + found[2]
