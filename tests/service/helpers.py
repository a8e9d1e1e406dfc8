"""A service with its HTTP client, and comparisons with the town's truth."""

import io
import re
import shutil
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import Popen

import httpx
import numpy as np
from PIL import Image

from covimap.protocol.folder import MapFolder
from tests.support import service, until

CONTRIBUTOR, ADMIN = "contributor-0123456789", "admin-0123456789abcdef"
TOKENS = f'contributor_token = "{CONTRIBUTOR}"\nadmin_token = "{ADMIN}"\n'


@dataclass
class Served:
    folder: MapFolder
    url: str
    http: httpx.Client
    process: Popen

    def post(self, *files, route="/v1/images", **options):
        """Each file is a path, or a name and bytes."""
        parts = [("files", (file.name, file.read_bytes()) if isinstance(file, Path) else file) for file in files]
        return self.http.post(route, files=parts, **options)

    def upload(self, *files):
        return self.post(*files).raise_for_status().json()["files"]

    def wait(self):
        return self.http.post("/v1/wait").raise_for_status().json()


def counts(status):
    """A status without what changes at rest: the verdict follows, and a node spends time to trim its log."""
    return {key: value for key, value in status.items() if key not in ("busy_seconds", "quality")}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@contextmanager
def served(folder, gateway="", *arguments, rest=""):
    """`gateway` is that table of the launch file, and `rest` follows it."""
    launch, log = Path(f"{folder}.toml"), Path(f"{folder}.log")
    launch.write_text(f"[extraction]\nworkers = 1\n[matching]\nworkers = 1\n[gateway]\n{gateway}\n{rest}")
    log.unlink(missing_ok=True)
    with service(folder, launch, *arguments) as process:
        url = until(lambda: re.search(r"http://[^/]+", log.read_text()), 30)[0]
        with httpx.Client(base_url=url, timeout=200, trust_env=False) as http:
            until(lambda: http.get("/healthz").status_code == 200)
            yield Served(MapFolder(folder), url, http, process)
    assert "Traceback" not in log.read_text(), log.read_text()


def copy_of(mapped, tmp_path):
    return Path(shutil.copytree(mapped, tmp_path / "town.map"))


def jpeg(rgb, **options):
    file = io.BytesIO()
    Image.fromarray(rgb).save(file, "JPEG", quality=92, **options)
    return file.getvalue()


def noise(seed):
    """A picture of nowhere."""
    return jpeg(np.random.default_rng(seed).integers(0, 256, (90, 120, 3), np.uint8).repeat(4, 0).repeat(4, 1))
