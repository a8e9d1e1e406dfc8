"""Run the real command, and measure it."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.folder import MARKER, MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import read_progress

COMMAND = str(Path(sys.executable).with_name("covimap"))
START_UP_S = 8  # after which a service and its workers are surely up
_SAMPLE_S = 0.5


@dataclass(frozen=True)
class Measured:
    output: bytes
    seconds: float
    peak_mb: float
    processor_s: float


@dataclass(frozen=True)
class Run:
    status: dict[str, Any]
    seconds: float
    peak_mb: float
    processor_s: float


def memory_mb(process: subprocess.Popen[bytes]) -> float:
    """Return the `Pss_Anon` of a process and its descendants. Resident size would count LMDB's mapped pages."""
    total = 0
    with suppress(psutil.Error):
        for member in (parent := psutil.Process(process.pid), *parent.children(recursive=True)):
            with suppress(OSError):
                lines = Path(f"/proc/{member.pid}/smaps_rollup").read_text().splitlines()
                total += sum(int(line.split()[1]) for line in lines if line.startswith("Pss_Anon:"))
    return total / 1024


def processor_seconds(process: subprocess.Popen[bytes]) -> float:
    """Return the processor time of a process and its descendants, living or ended."""
    total = 0.0
    for member in (parent := psutil.Process(process.pid), *parent.children(recursive=True)):
        with suppress(psutil.Error):
            total += sum(member.cpu_times()[:4])
    return total


def progress_of(folder: MapFolder, node: str) -> tuple[int, float]:
    """Return the number of images that a node has done, and its processor seconds."""
    with reading(folder.store(node)) as txn:
        progress = read_progress(txn)
    return progress.counters.get("images", 0), progress.busy_seconds


def measure(words: Sequence[object], limit_s: float | None = None) -> Measured:
    """Run and measure a command, which must print something. One that is stopped at `limit_s` has no output."""
    started, peak, command = time.perf_counter(), 0.0, list(map(str, words))
    used_s = _ended_children_s()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while True:
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(timeout=_SAMPLE_S)
                break
            peak = max(peak, memory_mb(process))
            if limit_s is not None and time.perf_counter() - started > limit_s:
                process.kill()
                process.wait()
                return Measured(b"", limit_s, peak, _ended_children_s() - used_s)
    if not output:
        raise SystemExit(f"this failed: {' '.join(command)}")
    return Measured(output, time.perf_counter() - started, peak, _ended_children_s() - used_s)


def _ended_children_s() -> float:
    return os.times().children_user + os.times().children_system


def run(*arguments: object) -> Run:
    """Measure `covimap run` with these arguments."""
    done = measure([COMMAND, "run", *arguments, "--json"])
    require_no_failures((status := json.loads(done.output))["failures"])
    return Run(status, done.seconds, done.peak_mb, done.processor_s)


def require_no_failures(failures: Collection[object]) -> None:
    """Fail if any step has failed. The product survives that, but a benchmark or a test must not hide it."""
    if failures:
        raise RuntimeError(f"there were failures: {list(failures)}")


@contextmanager
def service(folder: Path, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen([COMMAND, "launch", "--map", str(folder), *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None and not ((folder / MARKER).exists() and MapFolder(folder).sockets()):
                time.sleep(0.05)
            yield process
            require_no_failures(read_status(MapFolder(folder), cameras=False).failures)
        finally:
            process.terminate()
