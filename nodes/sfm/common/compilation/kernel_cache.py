"""Keep the machine code of kernels, so that each is compiled once and loads quickly."""

import gc
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from covimap.nodes.sfm.common.compilation.cache_folder import cache_folder
from covimap.nodes.system import wait_for_flock
from covimap.protocol import heartbeat

_SELDOM = 100_000  # new objects between garbage collections, which would take a tenth of the time to compile
_NOTICE = "compiling for this machine, which takes about half a minute; the result is kept"

numba.config.CACHE_DIR = str(cache_folder())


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

    announces = True  # that it is compiling
    _lock: IO[bytes] | None = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first set up its whole compiler, which takes half a second. Loading needs only the runtime.
        rtsys.initialize(target_context)
        if (found := self._load_overload(sig, target_context)) is None:
            gc.set_threshold(_SELDOM)
            self._unlock()
            with suppress(OSError):
                self._lock = _locked(Path(self.cache_path, f"{self._impl.filename_base}.lock"))
                if (found := self._load_overload(sig, target_context)) is None and self.announces:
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
