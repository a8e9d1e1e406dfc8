"""Which torch `make install` takes. The indexes are local folders of empty wheels."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support import PATIENCE_S

ROOT = Path(__file__).parent.parent
VERSION = re.search(r"^torch==(.*)$", (ROOT / "constraints.txt").read_text(), re.M)[1]
PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
BACKEND = """
import pathlib, shutil
def build_editable(folder, *_, **__):
    return pathlib.Path(shutil.copy(next(pathlib.Path("project").iterdir()), folder)).name
build_wheel = build_editable
"""


def publish(index, name, version, *needs):
    (index / name).mkdir(parents=True, exist_ok=True)
    info, file = f"{name}-{version}.dist-info", f"{name}-{version}-py3-none-any.whl"
    with zipfile.ZipFile(index / name / file, "w") as wheel:
        fields = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
        wheel.writestr(f"{info}/METADATA", "\n".join(fields + [f"Requires-Dist: {need}" for need in needs]))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")
    if name != "project":
        (index / name / "index.html").write_text(f'<a href="{file}">{file}</a>')


def script(path, line):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("gpu", "places", "expected"),
    [(False, ["seen", "cpu"], "seen"), (False, ["cpu"], "cpu"), (False, [], "cuda"), (True, ["cpu"], "cuda")],
)
def test_the_choice_of_torch(tmp_path, gpu, places, expected):
    """Each build needs a package that is named after its origin."""
    for origin in ("cuda", "seen", "cpu"):
        publish(tmp_path / "plain", f"from{origin}", "1")
    publish(tmp_path / "plain", "torch", VERSION, "fromcuda")
    for place in places:
        publish(tmp_path / place, "torch", f"{VERSION}+cpu", f"from{place}")
    publish(tmp_path, "project", "1", "torch")
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    (tmp_path / "backend.py").write_text(BACKEND)
    for name in ("Makefile", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    # Borrowing pip saves the seconds that it takes to install.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / ".venv"], check=True)
    script(tmp_path / ".venv/bin/pip", f'exec "{sys.executable}" -m pip --python .venv/bin/python "$@"')
    script(tmp_path / "bin/nvidia-smi", "echo 'GPU 0: a card'" if gpu else "echo 'No devices found.'; exit 6")

    environment = {
        "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_INDEX_URL": (tmp_path / "plain").as_uri(),
        "PIP_FIND_LINKS": str(tmp_path / "seen" / "torch"),
        "TORCH_CPU_INDEX": (tmp_path / "cpu").as_uri(),
    }
    words = ["make", "install", "PYTHON=true"]
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.glob(".venv/lib/*/site-packages/from*")] == [f"from{expected}-1.dist-info"]
    assert ("No CPU build" in done.stderr) == (not places)
