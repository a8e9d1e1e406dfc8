"""What the commands print, and how they end when nobody reads it."""

import os
import subprocess

import pytest
from msgspec.structs import replace

from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.plurals import count
from covimap.tools.terminal.reports import status_lines
from tests.support import COMMAND, PATIENCE_S, covimap, lean_launch


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("words", ["status", "status --json", "status --images", "check --json", "status --help"])
def test_a_closed_pipe_is_no_error(stored, closed_pipe, words):
    command = [COMMAND, *words.split(), "--map", stored.path]
    done = subprocess.run(command, stdout=closed_pipe, stderr=subprocess.PIPE, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0 and "pipe" not in done.stderr.lower(), done.stderr


def test_a_command_finishes_its_work_when_nobody_reads_its_progress(stored, closed_pipe, tmp_path):
    names = "view-000.jpg", "view-001.jpg"
    command = [COMMAND, "remove", *names, "--map", stored.path, "--launch", lean_launch(tmp_path)]
    assert subprocess.run(command, stdout=closed_pipe, stderr=closed_pipe, timeout=PATIENCE_S).returncode == 0
    status = read_status(stored)
    assert (status.images, status.refinement_pending) == (26, False)


@pytest.mark.parametrize(("option", "value"), [("--format", "obj"), ("--model", "x"), ("--model", "-1")])
def test_a_bad_value_is_named_without_the_validators_jargon(tmp_path, option, value):
    said = covimap("export", tmp_path, "--map", tmp_path, option, value, status=2).stderr
    assert f"Invalid value for '{option}'" in said
    assert not any(jargon in said for jargon in ("Value error", "Input should", "unable to parse"))


def test_a_report_is_not_written_under_the_name_of_another_format(stored, tmp_path):
    said = covimap("report", tmp_path / "r.pdf", "--map", stored.path, status=2).stderr
    assert "r.pdf: the report is a web page; name it r.html" in said and not (tmp_path / "r.pdf").exists()


def test_one_of_a_thing_is_singular(stored):
    assert [count(number, "image") for number in (0, 1, 1200)] == ["0 images", "1 image", "1,200 images"]
    status = read_status(stored)
    status.streams = [replace(status.streams[0], frames=1, posed=1)]
    assert "stream walk.mp4: 1 of 1 frame posed, 0 dropped, ended" in status_lines(status)
