"""Headless Chromium, driven over its debugging protocol."""

import base64
import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count

import httpx
import psutil
import pytest
from websockets.sync.client import connect

from tests.support import until

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --use-angle=swiftshader --enable-unsafe-swiftshader "
    "--no-proxy-server --remote-debugging-port=0"
)
_AIM = """(selector) => {
  const node = [...document.querySelectorAll(selector)].find((each) => each.checkVisibility());
  if (!node) return null;
  node.scrollIntoView({block: "nearest"});
  window.aim?.abort(); // a disabled button gets no click
  Object.assign(window, {aim: new AbortController(), missed: true});
  addEventListener("click", (event) => {
    window.missed = !node.contains(event.target);
    if (window.missed) event.preventDefault(), event.stopPropagation();
  }, {capture: true, once: true, signal: window.aim.signal});
  const {x, y, width, height} = node.getBoundingClientRect();
  return [x + width / 2, y + height / 2];
}"""


class Page:
    """`requests` lists every URL that the page has asked for, and `errors` what its scripts threw."""

    def __init__(self, connection):
        self._connection, self._ids = connection, count(1)
        self.requests, self.errors = [], []
        self.call("Network.enable")
        self.call("Runtime.enable")

    def call(self, method, **params):
        number = next(self._ids)
        self._connection.send(json.dumps({"id": number, "method": method, "params": params}))
        while (message := json.loads(self._connection.recv(60))).get("id") != number:
            if message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"])
            elif message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"]["exceptionDetails"])
        assert "error" not in message, message
        return message["result"]

    def open(self, url, width, height, mobile=False):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=mobile)
        self.call("Page.navigate", url=url)

    def reload(self):
        self.run("document.body.replaceChildren()")  # so that nothing is taken for the new page's
        self.call("Page.reload")

    def run(self, script):
        answer = self.call("Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer["result"].get("description")
        return answer["result"].get("value")

    def texts(self, selector):
        """Of the elements that are in sight."""
        found = f"[...document.querySelectorAll({selector!r})]"
        return self.run(f"{found}.filter(node => node.checkVisibility()).map(node => node.innerText)")

    def box(self, selector):
        return self.run(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")

    def press(self, selector):
        """With the mouse, so that an element which is hidden or covered does nothing.

        A live page may move between the aim and the click. Such a click is stopped, and aimed again.
        """
        until(lambda: self._hits(selector), 60)

    def _hits(self, selector):
        centre = self.run(f"({_AIM})({selector!r})")
        if centre:
            self.click(*centre)
        return centre and not self.run("window.missed")

    def shows(self, text, timeout_s=60):
        try:
            until(lambda: text in (self.run("document.body?.innerText") or ""), timeout_s, every_s=0.3)
        except AssertionError:
            pytest.fail(f"{text!r} is not in {self.run('document.body.innerText')!r}; errors: {self.errors}")

    def choose(self, selector, paths):
        element = self.call("Runtime.evaluate", expression=f"document.querySelector({selector!r})")["result"]
        self.call("DOM.setFileInputFiles", objectId=element["objectId"], files=list(map(str, paths)))

    def select(self, selector, value):
        node = f"document.querySelector({selector!r})"
        self.run(f"{node}.value = {value!r}; {node}.dispatchEvent(new Event('change', {{bubbles: true}}))")

    def click(self, x, y):
        for kind in ("mouseMoved", "mousePressed", "mouseReleased"):
            button = "none" if kind == "mouseMoved" else "left"
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button=button, clickCount=1)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


@contextmanager
def chromium(profile):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on PATH")
    flags = [*_FLAGS.split(), f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    process = psutil.Popen([program, *flags, "about:blank"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        note = profile / "DevToolsActivePort"
        port = until(lambda: note.exists() and note.read_text().split(), 60)[0]
        listing = f"http://127.0.0.1:{port}/json"
        tab = until(lambda: [t for t in httpx.get(listing, trust_env=False).json() if t["type"] == "page"], 30)[0]
        with connect(tab["webSocketDebuggerUrl"], max_size=None, proxy=None, ping_interval=None) as connection:
            yield Page(connection)
    finally:
        process.terminate()
        process.wait(30)
