"""Follow a guide as its reader would: run its commands in order, in a shell, and compare what they print.

In a guide, a block fenced as `sh` holds one command a line, and one fenced as `python` is a script. A block fenced as
`sh not-run` belongs to another program and is skipped. A `text` block shows lines that the command before it prints,
whose numbers may differ. A line of `...` stands for lines that are left out.
"""

import os
import re
import shlex
import signal
import subprocess
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from covimap.protocol.errors import SURVIVED
from tests.support import COMMAND, PATIENCE_S, until

GUIDES = Path(__file__).parents[2] / "docs" / "guides"


@dataclass
class Step:
    command: str
    shown: list[str] = field(default_factory=list)


def read_steps(text):
    steps = []
    for kind, body in re.findall(r"^```(.*?)\n(.*?)^```$", text, re.M | re.S):
        if kind == "sh":
            steps += map(Step, body.splitlines())
        elif kind == "python":
            steps.append(Step(f"python -c {shlex.quote(body)}"))
        elif kind == "text":
            steps[-1].shown += [line for line in body.splitlines() if line.strip() != "..."]
        else:
            assert kind in ("", "toml", "sh not-run"), f"a block fenced as {kind!r} would go untested"
    return steps


def without_numbers(line):
    return " ".join(re.sub(r"[+-]?\d[\d,.]*( (mm|cm|m|km)\b)?", "#", line).split())


class Reader:
    """Works in `folder`. `stand_ins` replace text of the guide that names another machine, or a port."""

    def __init__(self, guide, folder, stand_ins=None):
        text = (GUIDES / guide).read_text()
        for written, actual in (stand_ins or {}).items():
            assert written in text
            text = text.replace(written, actual)
        self._steps, self._folder, self._service = deque(read_steps(text)), folder, None
        self._log = folder / "service.log"
        path = os.pathsep.join([str(Path(COMMAND).parent), os.environ["PATH"]])
        self.environment = os.environ | {"PATH": path, "no_proxy": "*"}

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if self._service:
            self.stop_service()
        assert failure or not self._steps, f"the test did not run `{self._steps[0].command}`"

    def run(self, start):
        """Run the next command, which must begin with `start` and succeed. Return its standard output and error."""
        step, variables = self._next(start), self._folder / ".environment"
        script = f"set -e\n{step.command}\nenv -0 > {shlex.quote(str(variables))}"
        done = subprocess.run(
            ["bash", "-c", script],
            cwd=self._folder,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
        assert done.returncode == 0, f"{step.command}\n{done.stderr}"
        self.environment = dict(pair.split("=", 1) for pair in variables.read_text().split("\0") if pair)
        _check(step, f"{done.stdout}\n{done.stderr}")
        return done

    def start_service(self):
        """Run the next command, a `covimap launch`, in another terminal."""
        step = self._next("covimap launch")
        with self._log.open("w") as log:
            command = ["bash", "-c", f"exec {step.command}"]
            self._service = subprocess.Popen(command, cwd=self._folder, env=self.environment, stderr=log)
        until(lambda: self._service.poll() is not None or "Ctrl-C" in self._log.read_text())
        assert self._service.poll() is None, self._log.read_text()
        _check(step, self._log.read_text())

    def stop_service(self):
        """Press Ctrl-C in its terminal."""
        service, self._service = self._service, None
        service.send_signal(signal.SIGINT)
        try:
            assert service.wait(30) == 0, self._log.read_text()
        finally:
            service.kill()
        _check(Step("covimap launch"), self._log.read_text())

    def _next(self, start):
        step = self._steps.popleft()
        assert step.command.startswith(start), f"the guide's next command is `{step.command}`"
        return step


def _check(step, output):
    print(f"$ {step.command}\n{output}")
    assert "Traceback" not in output and SURVIVED not in output
    printed = set(map(without_numbers, output.splitlines()))
    for line in step.shown:
        assert without_numbers(line) in printed, f"the guide shows a line that is not printed: {line}"
