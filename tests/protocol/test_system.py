"""The Linux-only calls, and their fallbacks as far as Linux can run them."""

import ctypes
import errno
import fcntl
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from covimap.launch import system as launch_system
from covimap.nodes import system as node_system
from covimap.protocol import system
from tests.support import covimap_json, inject, lean_launch, until

ROOT = Path(__file__).parents[2]

# Takes away what macOS lacks.
NO_LINUX = """
import fcntl, os
from covimap.protocol import system
system.LINUX = False
del os.posix_fallocate, os.sched_getaffinity, fcntl.F_SETLEASE
"""


@pytest.fixture(params=[True, False], ids=["linux", "fallback"])
def linux(request, monkeypatch):
    monkeypatch.setattr(system, "LINUX", request.param)
    return request.param


def needs(tool):
    if not system.LINUX and not shutil.which(tool):
        pytest.skip(f"the fallback needs {tool}")


@contextmanager
def running(code, *words):
    """A process that has run `code`, and waits."""
    program = f"import fcntl, sys, time\n{code}\nprint(flush=True); time.sleep(600)"
    with subprocess.Popen([sys.executable, "-S", "-c", program, *words], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


def test_no_other_module_of_the_product_makes_such_a_call():
    calls = re.compile(r"posix_fallocate|F_GETLK|F_SETLEASE|sched_[gs]etaffinity|prctl|[\"']/proc/")
    files = [path for part in ("protocol", "nodes", "launch", "tools") for path in (ROOT / part).rglob("*.py")]
    callers = [
        str(path.relative_to(ROOT)) for path in files if "bench" not in path.parts and calls.search(path.read_text())
    ]
    assert callers == ["protocol/system.py", "nodes/system.py", "launch/system.py"]


def test_a_map_is_made_with_the_fallbacks_alone(tmp_path, photos, monkeypatch):
    inject(monkeypatch, tmp_path, NO_LINUX)
    files = sorted(photos.path.iterdir())[:4]
    assert (
        covimap_json("run", *files, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path))["registered"] == 4
    )


def test_a_busy_process_is_told_from_one_that_sleeps_or_is_stopped(linux):
    needs("ps")
    with running("") as sleeper, running("print(flush=True)\nwhile True: pass") as spinner:
        until(lambda: (usage := launch_system.process_usage(spinner.pid)) and usage.active and usage.processor_s >= 1)
        spinner.send_signal(signal.SIGSTOP)
        until(lambda: not any(launch_system.process_usage(process.pid).active for process in (sleeper, spinner)))
        assert launch_system.process_usage(sleeper.pid).processor_s < 1
    until(lambda: launch_system.process_usage(spinner.pid) is None)


def test_the_listing_of_macos_is_read(monkeypatch):
    listing = "    1 Ss    12:03.50\n  407 U+     0:00.25\n99999 R   1-02:03:04\n"
    monkeypatch.setattr(launch_system, "_output", lambda *_: listing)
    assert launch_system._usage_by_ps(-1) == {1: (False, 723.5), 407: (True, 0.25), 99999: (True, 93_784)}


def test_a_nicer_thread_leaves_its_process_alone(linux):
    before = os.nice(0)
    with ThreadPoolExecutor(1) as thread:
        within = thread.submit(lambda: (node_system.make_thread_nicer(1), os.nice(0))[1]).result()
    assert (os.nice(0), within) == (before, min(before + linux, 19))


@pytest.mark.parametrize("supported", [True, False])
def test_an_allocated_file_has_no_holes(tmp_path, linux, monkeypatch, supported):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "not on this file system")

    if not supported:
        monkeypatch.setattr(os, "posix_fallocate", refuse)
    with (tmp_path / "a").open("ab") as file:
        system.allocate(file, 40_000)
        os.fsync(file.fileno())
    assert (tmp_path / "a").read_bytes() == bytes(40_000)
    assert (tmp_path / "a").stat().st_blocks > 0


def flock_struct(*names):
    kinds = {"type": ctypes.c_short, "whence": ctypes.c_short, "pid": ctypes.c_int}
    return type("flock", (ctypes.Structure,), {"_fields_": [(n, kinds.get(n, ctypes.c_int64)) for n in names]})


def test_a_record_lock_is_seen_without_the_right_to_write(tmp_path, linux, monkeypatch):
    def as_macos(file, command, data, real=fcntl.fcntl):
        """The kernel answers, with the fields in the order of macOS's <sys/fcntl.h>."""
        theirs, ours = ("start", "len", "pid", "type", "whence"), ("type", "whence", "start", "len", "pid")
        asked = flock_struct(*theirs).from_buffer_copy(data)
        answer = real(file, command, bytes(flock_struct(*ours)(*(getattr(asked, name) for name in ours))))
        answer = flock_struct(*ours).from_buffer_copy(answer)
        return bytes(flock_struct(*theirs)(*(getattr(answer, name) for name in theirs)))

    (path := tmp_path / "a").write_bytes(b"ab")
    if not linux:
        monkeypatch.setattr(fcntl, "fcntl", as_macos)
    with path.open("rb") as file:
        for byte in (0, 1):
            with running(f"fcntl.lockf(held := open(sys.argv[1]), fcntl.LOCK_SH, 1, {byte})", path):
                assert system.has_record_lock(file) == (byte == 0)


def test_waiting_for_a_lock_can_be_told_from_hanging(tmp_path, linux):
    (path := tmp_path / "a").touch()
    alive = threading.Event()
    with path.open("rb") as file, ThreadPoolExecutor(1) as thread:
        with running("fcntl.flock(held := open(sys.argv[1]), fcntl.LOCK_EX)", path):
            waiting = thread.submit(node_system.wait_for_flock, file, alive.set)
            until(lambda: alive.is_set() or launch_system.waits_for_flock(os.getpid()))
            assert not waiting.done()
        waiting.result()
        with path.open("rb") as other, pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_writer_is_told_from_a_reader(tmp_path, linux):
    needs("lsof")
    (path := tmp_path / "a.jpg").touch()
    for mode in ("a", "r"):
        with running(f"held = open(sys.argv[1], {mode!r})", path):
            assert launch_system.is_open_for_writing(str(path)) == (mode == "a")


V1 = "33 32 0:30 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
V2 = "42 32 0:39 {top} /sys/fs/cgroup rw,nosuid - cgroup2 cgroup2 rw\n"


def v1(group, quota):
    return {f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota, f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "cores"),
    [
        ("0::/", V2.format(top="/"), {"cpu.max": "250000 100000"}, 3),
        ("0::/", V2.format(top="/"), {"cpu.max": "10000 100000"}, 1),
        ("0::/", V2.format(top="/"), {"cpu.max": "max 100000"}, 64),
        ("0::/", V2.format(top="/"), {"cpu.max": "9900000 100000"}, 64),
        ("0::/", V2.format(top="/"), {"cpu.max": "nonsense"}, 64),
        ("0::/pod/app", V2.format(top="/"), {"pod/cpu.max": "400000 100000", "pod/app/cpu.max": "max 100000"}, 4),
        ("0::/pod/app", V2.format(top="/"), {"pod/cpu.max": "400000 100000", "pod/app/cpu.max": "20000 10000"}, 2),
        ("0::/a b/c", V2.format(top=r"/a\040b"), {"c/cpu.max": "500000 100000"}, 5),
        ("4:cpu,cpuacct:/docker/1\n3:cpuset:/\n0::/", V1.format(top="/docker/1"), v1(".", 200_000), 2),
        ("4:cpu,cpuacct:/job\n3:cpuset:/other", V1.format(top="/"), v1("job", 600_000) | v1("other", 100_000), 6),
        ("4:cpu,cpuacct:/job", V1.format(top="/"), v1("job", -1), 64),
        ("", "", {}, 64),
    ],
)
def test_cores_are_limited_by_a_containers_quota(tmp_path, monkeypatch, groups, mounts, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    texts = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in (texts | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert launch_system.usable_cores(tmp_path) == cores


KEPT_MEMORY = """
import resource
from covimap.protocol import system
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 50_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
system.keep_freed_memory()
first, second = faults(), faults()
system.return_freed_memory()
assert 10 * second < min(first, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc takes these hints")
def test_a_worker_uses_its_freed_memory_again_until_it_returns_it():
    subprocess.run([sys.executable, "-c", KEPT_MEMORY], check=True)
