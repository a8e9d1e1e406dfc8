"""Where the machine code of kernels is kept, so that each is compiled once and loads quickly."""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from covimap.nodes.system import wait_for_flock
from covimap.protocol import heartbeat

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
_NOTICE = "compiling for this machine, which takes up to a minute; the result is kept"


def _usable(folder: Path, *, private: bool = False) -> bool:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return os.access(folder, os.W_OK) and not (private and folder.lstat().st_uid != os.getuid())
    except OSError:
        return False


def _folder() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (never raises)
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(caches, "covimap"))
    if not _usable(root):
        root = Path(tempfile.gettempdir(), f"covimap_kernels_{os.getuid()}")
        root = root if _usable(root, private=True) else Path(tempfile.mkdtemp())
    library = Path(__file__).parents[2]
    files = (file for pattern in _INLINED for file in sorted(library.glob(pattern)))
    return root / hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


numba.config.CACHE_DIR = str(_folder())


def _locked(path: Path) -> IO[bytes]:
    file = path.open("ab")
    wait_for_flock(file, heartbeat.beat)
    return file


def _print_notice() -> None:
    """Print the compilation notice once for all the processes of a service, which share a parent."""
    with _locked(path := Path(numba.config.CACHE_DIR, "notice")):
        if path.read_text() != str(os.getppid()):
            with suppress(OSError):  # nobody may be reading any more
                print(_NOTICE, file=sys.stderr, flush=True)
            path.write_text(str(os.getppid()))


class KernelCache(FunctionCache):
    """numba's cache with a lock: the first process to miss a kernel compiles it, and the others wait and load it."""

    _lock: IO[bytes] | None = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first set up its whole compiler, which takes half a second. Loading needs only the runtime.
        rtsys.initialize(target_context)
        if (found := self._load_overload(sig, target_context)) is None:
            self._unlock()
            with suppress(OSError):
                self._lock = _locked(Path(self.cache_path, f"{self._impl.filename_base}.lock"))
                if (found := self._load_overload(sig, target_context)) is None:
                    _print_notice()
        if found is not None:
            self._unlock()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # on a full disk the kernel still runs
            super().save_overload(sig, data)
        self._unlock()

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None
