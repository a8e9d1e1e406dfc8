"""The folder that holds the machine code of kernels. This module does not load numba."""

import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

LIBRARY = Path(__file__).parents[2]

# numba notices changes only to a kernel's own file. Other files inline these, so the cache is named by their hash.
_INLINED = (
    "common/compilation/jit.py",
    "common/compilation/simd.py",
    "geometry/adjustment/blocks.py",
    "geometry/cameras/*.py",
    "geometry/estimators/triangulation.py",
    "geometry/transforms.py",
    "scene/arrays.py",
    "scene/tracks.py",
)


def _usable(folder: Path, *, private: bool = False) -> bool:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return os.access(folder, os.W_OK) and not (private and folder.lstat().st_uid != os.getuid())
    except OSError:
        return False


@cache
def cache_folder() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (never raises)
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(caches, "covimap"))
    if not _usable(root):
        root = Path(tempfile.gettempdir(), f"covimap_kernels_{os.getuid()}")
        root = root if _usable(root, private=True) else Path(tempfile.mkdtemp())
    files = (file for pattern in _INLINED for file in sorted(LIBRARY.glob(pattern)))
    return root / hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
