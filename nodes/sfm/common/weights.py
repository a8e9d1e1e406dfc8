"""Find a network's weight file: in the folder that the user names, or else downloaded once into the cache."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from covimap.protocol.errors import CovimapError

FOLDER_VARIABLE = "COVIMAP_WEIGHTS"
_AUTHORS = "https://github.com/verlab/accelerated_features/raw/main/weights"
_TIMEOUT_S = 15.0  # of silence


@dataclass(frozen=True)
class Weights:
    name: str
    size: int
    sha256: str
    url: str


XFEAT = Weights(
    "xfeat.pt", 6_247_949, "0f5187fd7bedd26c7fe6acc9685444493a165a35ecc087b33c2db3627f3ea10b", f"{_AUTHORS}/xfeat.pt"
)
LIGHTERGLUE = Weights(
    "xfeat-lighterglue.pt",
    10_820_795,
    "766102df37f11189efe5b0811d1f47c72b22629b79bfabfcfff9d2a2f84654b8",
    f"{_AUTHORS}/xfeat-lighterglue.pt",
)

Progress = Callable[[int], None]  # called with the number of bytes received


def named_folder() -> Path | None:
    name = os.environ.get(FOLDER_VARIABLE)
    return Path(os.path.expanduser(name)) if name else None  # noqa: PTH111  (never raises)


def cache_folder() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(caches, "covimap", "weights")


def find(weights: Weights, progress: Progress | None = None) -> Path:
    """Return the path of the file, with its checksum verified. If the user names a folder, nothing is downloaded."""
    if (folder := named_folder()) is not None:
        if flaw := _flaw(folder / weights.name, weights):
            raise CovimapError(
                f"{folder / weights.name}: {flaw}; {FOLDER_VARIABLE} must name a folder with {weights.url}"
            )
        return folder / weights.name
    if _flaw(path := cache_folder() / weights.name, weights):
        _download(weights, path, progress)
    return path


def _flaw(path: Path, weights: Weights) -> str:
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    return "" if digest == weights.sha256 else "has the wrong checksum"


def _download(weights: Weights, path: Path, progress: Progress | None) -> None:
    """Download under a temporary name and then rename, so that several processes may download at once."""
    import httpx

    def refusal(cause: str) -> CovimapError:
        remedy = f"put it into a folder, and name that in {FOLDER_VARIABLE}"
        return CovimapError(f"cannot download the weights {weights.url}: {cause}; {remedy}")

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(dir=path.parent) as scratch,
            httpx.stream("GET", weights.url, follow_redirects=True, timeout=_TIMEOUT_S) as answer,
        ):
            if not answer.is_success:
                raise refusal(f"the server answers {answer.status_code} {answer.reason_phrase}")
            with (part := Path(scratch, path.name)).open("wb") as file:
                for chunk in answer.iter_bytes():
                    file.write(chunk)
                    if file.tell() > weights.size:
                        break
                    if progress is not None:
                        progress(file.tell())
            if flaw := _flaw(part, weights):
                raise refusal(f"what came {flaw}")
            part.replace(path)
    except httpx.HTTPError as error:
        raise refusal(str(error) or type(error).__name__) from None
    except OSError as error:
        raise refusal(f"{path.parent} cannot be written: {error.strerror}") from None
