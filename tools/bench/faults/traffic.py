"""A contributor who uploads, waits and exports, and repeats whatever goes unanswered."""

import io
import threading
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import httpx

from covimap.tools.bench.faults.subject import require

_PAUSE_S = 0.1


class Traffic:
    """Uploads parts, each mapped before the next is sent. `acknowledged` holds each accepted file's id, by name."""

    def __init__(self, port: int, parts: Sequence[Sequence[Path]], camera: str | None) -> None:
        self.acknowledged: dict[str, int | str] = {}
        self.abandoned = threading.Event()
        self._parts, self._query = parts, {"camera": camera} if camera else {}
        self._http = httpx.Client(base_url=f"http://127.0.0.1:{port}/v1", timeout=None, trust_env=False)

    def run(self) -> None:
        with self._http:
            for part in self._parts:
                for file in part:
                    self._upload(file)
                self._insist("POST", "/wait")
            with zipfile.ZipFile(io.BytesIO(self._insist("GET", "/export").content)) as export:
                require(export.testzip() is None and "sparse/0/images.bin" in export.namelist(), "a broken export")

    def _upload(self, file: Path) -> None:
        form = {"files": (file.name, file.read_bytes())}
        (outcome,) = self._insist("POST", "/images", params=self._query, files=form).json()["files"]
        require(outcome["outcome"] != "rejected", f"{file.name} was rejected: {outcome['cause']}")
        require(outcome["name"] == file.name, f"{file.name} was stored again, as {outcome['name']}")
        self.acknowledged[file.name] = outcome["id"]

    def _insist(self, method: str, route: str, **options: Any) -> httpx.Response:
        while True:
            try:
                response = self._http.request(method, route, **options)
                if response.status_code != 503:
                    require(response.is_success, f"{route} answered {response.status_code}: {response.text}")
                    return response
            except httpx.TransportError:
                pass
            require(not self.abandoned.wait(_PAUSE_S), "abandoned")
