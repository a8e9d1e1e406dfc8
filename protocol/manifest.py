"""The list that exports keep of their files, so that they replace only those, and so that none is read as input."""

import json
from pathlib import Path

import msgspec

from covimap.protocol.folder import write_durably

EXPORT_MARKER = ".covimap-export"


class Manifest(msgspec.Struct, forbid_unknown_fields=True):
    """The files that exports wrote in a folder. A `shared` folder held other files before its first export.

    `files` gives, by family of exports and relative path, the SHA-256 of what an export may have left there.
    """

    shared: bool = False
    files: dict[str, dict[str, list[str]]] = {}


def read_manifest(folder: Path) -> Manifest | None:
    """Return a folder's manifest, or None if it has none. A damaged one lists no file."""
    try:
        return msgspec.convert(json.loads((folder / EXPORT_MARKER).read_bytes()), Manifest)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, msgspec.ValidationError):
        return Manifest()


def write_manifest(folder: Path, manifest: Manifest) -> None:
    if any(manifest.files.values()):
        write_durably(folder / EXPORT_MARKER, json.dumps(msgspec.structs.asdict(manifest)).encode())
    else:
        (folder / EXPORT_MARKER).unlink(missing_ok=True)
