import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from covimap.launch.schema import Launch
from covimap.nodes.sfm.common import weights
from covimap.protocol.errors import CovimapError
from covimap.tools.terminal.downloads import fetch_weights

CONTENT = bytes(range(256)) * 1000
ANSWERS = {"/whole": CONTENT, "/other": CONTENT[::-1], "/cut": CONTENT[:1000]}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Weights by a path of the server, and the paths that were asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(302 if self.path == "/moved" else 200 if self.path in ANSWERS else 404)
            self.send_header("Location", "/whole")
            self.send_header("Content-Length", str(len(CONTENT) * (self.path in ANSWERS)))
            self.end_headers()
            self.wfile.write(ANSWERS.get(self.path, b""))

        def log_message(self, *_):
            pass

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("COVIMAP_WEIGHTS", raising=False)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        known = weights.Weights("net.pt", len(CONTENT), hashlib.sha256(CONTENT).hexdigest(), "")
        yield lambda path: replace(known, url=f"http://127.0.0.1:{server.server_port}{path}"), asked
        server.shutdown()


def test_weights_are_fetched_once_and_again_if_they_are_damaged(served):
    at, asked = served
    path = weights.find(at("/moved"))
    assert path.read_bytes() == CONTENT
    assert weights.find(at("/moved")) == path and asked == ["/moved", "/whole"]
    path.write_bytes(b"damaged")
    assert weights.find(at("/whole")).read_bytes() == CONTENT


@pytest.mark.parametrize(("path", "cause"), [("/other", "wrong checksum"), ("/cut", "closed"), ("/none", "404")])
def test_a_bad_download_says_why_and_leaves_nothing(served, path, cause):
    with pytest.raises(CovimapError, match=f"{path}: .*{cause}.*COVIMAP_WEIGHTS"):
        weights.find(served[0](path))
    assert not list(weights.cache_folder().iterdir())


def test_nothing_is_fetched_in_place_of_a_named_folder(served, tmp_path, monkeypatch):
    at, asked = served
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(tmp_path))
    with pytest.raises(CovimapError, match=r"net\.pt: cannot be read"):
        weights.find(at("/whole"))
    (tmp_path / "net.pt").write_bytes(CONTENT)
    assert weights.find(at("/whole")) == tmp_path / "net.pt" and not asked


def test_only_a_launch_with_networks_fetches_and_it_shows_its_progress(served, monkeypatch, capsys):
    at, asked = served
    monkeypatch.setattr(weights, "XFEAT", at("/whole"))
    monkeypatch.setattr(weights, "LIGHTERGLUE", replace(at("/whole"), name="matcher.pt"))
    fetch_weights(Launch())
    assert not asked
    fetch_weights(Launch().with_learned())
    assert len(asked) == 2 and capsys.readouterr().err.count("256.0/256.0 kB") == 2
