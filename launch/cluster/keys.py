"""CURVE keys and their files.

A folder of keys holds `service.key`, a file `NAME.key` to give to each worker, and the list of those that may join:
`allowed/NAME.pub`.
"""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec
import zmq

from covimap.protocol.errors import CovimapError, UsageError

_SERVICE = "service"
_MAX_FILE_BYTES = 4096
_Z85 = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}\Z")]


class Key(msgspec.Struct, frozen=True, omit_defaults=True):
    """A secret key. A worker's also has the public key of its service."""

    secret: _Z85
    service: _Z85 | None = None

    @classmethod
    def new(cls, service: "Key | None" = None) -> "Key":
        return cls(zmq.curve_keypair()[1].decode(), service.public if service else None)

    @property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()


def _read(path: Path) -> Key:
    try:
        with path.open("rb") as file:
            key = msgspec.convert(tomllib.loads(file.read(_MAX_FILE_BYTES).decode("utf-8-sig")), Key)
        for text in filter(None, (key.secret, key.service)):
            zmq.curve_public(text.encode())  # not all such texts are 32 bytes
    except OSError as error:
        raise CovimapError(f"{path}: cannot read the key: {error.strerror}; `covimap keys` makes keys") from None
    except (ValueError, RecursionError, msgspec.ValidationError, zmq.ZMQError):
        raise CovimapError(f"{path}: not a NAME.key file that `covimap keys` made") from None
    return key


def _write(path: Path, key: Key) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write("# A covimap key. Keep it secret.\n")
        file.writelines(f'{name} = "{value}"\n' for name, value in msgspec.to_builtins(key).items())


def read_service_key(folder: Path) -> Key:
    return _read(folder / f"{_SERVICE}.key")


def read_worker_key(path: Path) -> Key:
    if (key := _read(path)).service is None:
        raise CovimapError(f"{path}: this is the service's own key; `covimap keys DIR NAME` makes one for a worker")
    return key


def allow(folder: Path, name: str, key: Key) -> None:
    (folder / "allowed").mkdir(0o700, exist_ok=True)
    (folder / "allowed" / f"{name}.pub").write_text(f"{key.public}\n")


def read_allowed(folder: Path) -> dict[str, str]:
    """Return the allowed workers' names by public key. A file that cannot be read allows no one."""
    names = {}
    for path in (folder / "allowed").glob("*.pub"):
        with suppress(FileNotFoundError, IsADirectoryError, PermissionError, ValueError):
            names[path.read_text().strip()] = path.stem
    return names


def make_keys(folder: Path, names: list[str]) -> list[Path]:
    """Make and allow a key for each name, and the service's own if it has none. Returns the workers' files."""
    paths = [folder / f"{name}.key" for name in dict.fromkeys(names)]
    for name in names:
        if name.lower() == _SERVICE or not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII):
            raise UsageError(f"{name!r}: a key's name is up to 64 letters, digits, dots and dashes, and not 'service'")
    try:
        for path in paths:
            for taken in filter(Path.exists, (path, folder / "allowed" / f"{path.stem}.pub")):
                raise CovimapError(f"{taken}: this key exists; delete the file to replace it, or choose another name")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with suppress(FileExistsError):
            _write(folder / f"{_SERVICE}.key", Key.new())
        service = read_service_key(folder)
        for path in paths:
            _write(path, key := Key.new(service))
            allow(folder, path.stem, key)
    except OSError as error:
        raise CovimapError(f"{error.filename or folder}: cannot write the keys: {error.strerror}") from None
    return paths
