"""Hung processes, poison files and crash loops."""

import logging
import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from covimap.launch.deaths import Deaths
from covimap.launch.liveness import Liveness
from covimap.launch.schema import read_launch_file
from covimap.launch.sockets import SocketFolder
from covimap.launch.supervisor import Service
from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.heartbeat import Heartbeat
from tests.support import PATIENCE_S, children, covimap, covimap_json, inject, lean_launch, service, until

# Stands in for a decoder with a bug: a file that ends in a process's name brings that process down.
FAULTY_DECODER = """
import ctypes, resource, sys
name = sys.orig_argv[-1]
if name in ("ingest", "extraction-worker-0"):
    from PIL import Image
    def faulty(file, *rest, real=Image.open, **options):
        if hasattr(file, "getvalue") and file.getvalue().endswith(name.encode()):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            ctypes.string_at(0)
        return real(file, *rest, **options)
    Image.open = faulty
"""

# Stands in for a long adjustment: one turn of the mapper's loop lasts longer than a process may stand still.
SLOW_MAPPER = """
import pathlib, sys, time
if sys.orig_argv[-1] == "mapping":
    from covimap.protocol.node import Stage
    def slow(node, lane, record, real=Stage._advance, done=pathlib.Path(__file__).with_name("was-slow")):
        end = time.monotonic() + 4
        while not done.exists() and time.monotonic() < end:
            pass
        done.touch()
        return real(node, lane, record)
    Stage._advance = slow
"""


@pytest.mark.parametrize(
    ("code", "max_turn_s", "hung"),
    [
        ("time.sleep(99)", 99, True),
        ("os.kill(os.getpid(), signal.SIGSTOP)", 99, True),
        ("while True: pass", 99, False),
        ("(t := threading.Thread(target=exec, args=['while True: pass'])).start(); t.join()", 99, False),
        ("while True: pass", 0.3, True),
        ("for file in [open(lock := sys.argv[1]), open(lock)]: fcntl.flock(file, fcntl.LOCK_EX)", 99, False),
    ],
)
def test_hung_is_told_from_busy(sockets, code, max_turn_s, hung):
    heartbeat = Heartbeat.blank(sockets, "subject")
    heartbeat.memory[0], lock = 1, Heartbeat.path(sockets, "subject")  # its one beat
    words = [sys.executable, "-S", "-c", f"import fcntl, os, signal, sys, threading, time\n{code}", lock]
    with subprocess.Popen(words) as process:
        try:
            liveness, end = Liveness(process.pid, heartbeat, 0.5, max_turn_s), time.monotonic() + 1.2
            until(lambda: liveness.is_hung() or (not hung and time.monotonic() > end), timeout_s=30)
            assert liveness.is_hung() == hung
        finally:
            process.kill()


def test_stopped_and_killed_processes_are_replaced_and_a_busy_one_is_not(tmp_path, photos, caplog, monkeypatch):
    inject(monkeypatch, tmp_path, SLOW_MAPPER)
    launch, files, me = read_launch_file(lean_launch(tmp_path)), sorted(photos.path.iterdir())[:4], psutil.Process()
    with Service(tmp_path / "a.map", launch, hung_s=3) as running, Client(running.folder.path) as client:

        def waiting(name):
            process = children(me).get(name)
            return process and "idle" in Heartbeat.open(running.folder.sockets(), name).activities and process

        for _ in range(6):
            (victim := until(lambda: waiting("ingest"))).kill()
            until(lambda victim=victim: children(me).get("ingest", victim) != victim)
        stopped = [until(lambda name=name: waiting(name)) for name in ("mapping", "extraction-worker-0")]
        for process in stopped:
            process.suspend()
        client.feed(*files)
        assert client.wait(PATIENCE_S).registered == 4
        running.check()
    assert (tmp_path / "was-slow").exists()
    assert sorted(record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING) == [
        "extraction-worker-0 hung; restarting it",
        *["ingest was killed (Killed); restarting it"] * 6,
        "mapping hung; restarting it",
    ]


@pytest.mark.injects_faults
def test_files_that_crash_a_decoder_are_set_aside_with_the_reason(tmp_path, photos, monkeypatch):
    files = sorted(photos.path.iterdir())
    for file, name in zip(files[4:], ("ingest", "extraction-worker-0"), strict=False):
        (tmp_path / f"{name}.jpg").write_bytes(file.read_bytes() + name.encode())
    inject(monkeypatch, tmp_path, FAULTY_DECODER)
    covimap("run", *tmp_path.glob("*.jpg"), *files[:4], "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path))
    status = covimap_json("status", "--map", tmp_path / "a.map", "--images")
    reasons = {image["name"]: image["reason"] for image in status["image_list"]}
    assert status["registered"] == 4
    assert reasons["ingest.jpg"].startswith("crashed or hung the image decoder 3 times")
    assert reasons["extraction-worker-0.jpg"] == "could not be described: crashed a worker 3 times"


@pytest.mark.parametrize(
    ("death", "words"),
    [("os._exit(1)", "crashed 5 times"), ("os.kill(os.getpid(), 9)", "was killed (Killed) 20 times")],
)
def test_a_node_that_keeps_dying_ends_the_run(tmp_path, photos, monkeypatch, death, words):
    inject(monkeypatch, tmp_path, f"import os, sys\nif sys.orig_argv[-1] == 'retrieval': {death}")
    done = covimap("run", photos.path, "--map", tmp_path / "a.map", "--launch", lean_launch(tmp_path), status=1)
    assert f"a.map: retrieval {words} in a row" in done.stderr.splitlines()[-1]


def test_a_process_that_is_stopped_while_it_starts_ends_with_its_supervisor(tmp_path, monkeypatch):
    stop = "lambda event, words: event == 'import' and '.nodes.' in words[0] and os.kill(os.getpid(), signal.SIGSTOP)"
    hangup = "signal.signal(signal.SIGHUP, signal.SIG_IGN)"  # as under nohup; else it would end a stopped orphan
    hook = f"import os, signal, sys\nif '-P' in sys.orig_argv: {hangup}; sys.addaudithook({stop})"
    inject(monkeypatch, tmp_path, hook)
    with service(tmp_path / "a.map", lean_launch(tmp_path)) as process:
        until(lambda: children(process).keys() >= {"mapping", "rematching", "gateway"})  # the last to start
        until(lambda: all(child.status() == psutil.STATUS_STOPPED for child in children(process).values()))
        stopped = children(process)
        process.kill()
    try:
        until(lambda: MapFolder(tmp_path / "a.map").sockets() is None, timeout_s=20)
    finally:
        for child in stopped.values():
            with suppress(psutil.NoSuchProcess):
                child.kill()


def test_progress_ends_a_row_of_deaths():
    deaths = Deaths()
    for progress in (1, 1, 1, 2, 2):
        deaths.add(progress)
    assert deaths.crashes == 2


def test_crashes_of_one_cause_stay_in_a_row_although_each_start_gets_further():
    deaths = Deaths()
    for progress in range(5):
        deaths.add(progress, cause="StopIteration")
    assert deaths.crashes == 5
    deaths.add(5, cause="KeyError")
    assert deaths.crashes == 1


@pytest.mark.parametrize(
    ("progress", "killed", "row"),
    [([7] * 5, False, 5), (range(5), False, 1), ([7] * 5, True, 1), ([None] * 5, False, 1)],
)
def test_time_forgives_no_crash_without_progress(monkeypatch, progress, killed, row):
    deaths = Deaths()
    for hour, done in enumerate(progress):
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda hour=hour: 3600.0 * hour)
            deaths.add(done, killed=killed, cause="StopIteration")
    assert len(deaths) == row


def test_a_start_clears_the_socket_folders_of_killed_services_only(sockets):
    code = "import os; from covimap.launch.sockets import *; print(SocketFolder().path, flush=True); os._exit(0)"
    abandoned = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
    SocketFolder().remove()
    assert abandoned.startswith(str(sockets.parent)) and not os.path.lexists(abandoned)
    assert sockets.exists()


def test_sigterm_stops_a_command_quietly_after_pycolmap_is_imported():
    code = """
import os, signal, threading, time
from covimap.tools.terminal.signals import Stopped, stop_on_signals
stop_on_signals()
(thread := threading.Thread(target=exec, args=["import pyceres, pycolmap; print(pycolmap.Camera.__name__)"])).start()
thread.join()
try:
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(60)
except Stopped:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=PATIENCE_S)
    assert (done.returncode, done.stdout, done.stderr) == (0, "Camera\nstopped\n", "")
