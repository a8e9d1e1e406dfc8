"""Headless Firefox, driven over WebDriver BiDi."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count

import psutil
import pytest
from websockets.sync.client import connect

from tests.service.browser import Page
from tests.support import until

# Whatever Firefox would fetch by itself goes to a proxy on a closed port of loopback.
_PREFERENCES = {"network.proxy.type": 1, "network.proxy.socks": "127.0.0.1", "network.proxy.socks_port": 9}


class FirefoxPage(Page):
    def __init__(self, connection):
        self._connection, self._ids, self.errors = connection, count(1), []
        self.call("session.new", capabilities={"alwaysMatch": {"acceptInsecureCerts": True}})
        self._context = self.call("browsingContext.create", type="tab")["context"]

    def open(self, url):
        self.call("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def _evaluate(self, script):
        answer = self.call("script.evaluate", expression=script, target={"context": self._context}, awaitPromise=True)
        assert answer["type"] == "success", answer
        return answer["result"]

    def run(self, script):
        return json.loads(self._evaluate(f"JSON.stringify(({script}) ?? null)")["value"])

    def choose(self, selector, paths):
        element = {"sharedId": self._evaluate(f"document.querySelector({selector!r})")["sharedId"]}
        self.call("input.setFiles", context=self._context, element=element, files=list(map(str, paths)))

    def click(self, x, y):
        steps = [{"type": "pointerMove", "x": round(x), "y": round(y)}]
        steps += [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")]
        self.call(
            "input.performActions", context=self._context, actions=[{"type": "pointer", "id": "a", "actions": steps}]
        )


@contextmanager
def firefox(profile):
    if (program := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        pytest.skip("Firefox is not on PATH")
    profile.mkdir()
    (profile / "user.js").write_text("".join(f'user_pref("{k}", {json.dumps(v)});\n' for k, v in _PREFERENCES.items()))
    words = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]
    process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        note = profile / "WebDriverBiDiServer.json"
        port = json.loads(until(lambda: note.exists() and note.read_text(), 60))["ws_port"]
        with connect(f"ws://127.0.0.1:{port}/session", max_size=None, proxy=None, ping_interval=None) as connection:
            yield FirefoxPage(connection)
    finally:
        process.terminate()
        process.wait(30)
