"""A service with tokens and tight limits."""

import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import pytest

from covimap.nodes.gateway.listening import address, listen, resolve_options
from covimap.nodes.gateway.options import DEFAULT_PORT, GatewayOptions
from covimap.nodes.gateway.vitals import VitalsHistory
from covimap.protocol.errors import UsageError
from covimap.protocol.tables import PIPELINE
from tests.service.helpers import ADMIN, CONTRIBUTOR, TOKENS, bearer, copy_of, noise, served
from tests.support import COMMAND, children, covimap, until


@pytest.fixture(scope="module")
def site(mapped, tmp_path_factory):
    with served(copy_of(mapped, tmp_path_factory.mktemp("site")), TOKENS + "max_backlog = 2\nstall_s = 3") as site:
        yield site


@contextmanager
def suspended(process):
    process.suspend()
    try:
        yield
    finally:
        process.resume()


@pytest.mark.parametrize(
    ("method", "path", "statuses"),
    [
        ("GET", "/", (200, 200, 200)),
        ("GET", "/v1/status", (401, 200, 200)),
        ("GET", "/v1/images/0", (401, 200, 200)),
        ("GET", "/metrics", (401, 200, 200)),
        ("GET", "/viewer/", (401, 200, 200)),
        ("GET", "/viewer/access", (401, 200, 200)),
        ("GET", "/viewer/data/images/999/picture?side=160", (401, 404, 404)),
        ("POST", "/viewer/progress", (401, 422, 422)),
        ("POST", "/v1/images", (401, 415, 415)),
        ("POST", "/v1/locate", (401, 415, 415)),
        ("GET", "/v1/export?format=ply", (401, 403, 200)),
        ("DELETE", "/v1/images/999", (401, 403, 404)),
    ],
)
def test_what_each_token_may_do(site, method, path, statuses):
    assert site.http.request(method, path).status_code == statuses[0]
    for token, status in zip(("x" * 22, CONTRIBUTOR, ADMIN), statuses, strict=True):
        assert site.http.request(method, path, headers=bearer(token)).status_code == status


def test_the_cookie_opens_the_viewer_and_nothing_else(site):
    cookie = {"Cookie": site.http.post("/v1/session", headers=bearer(ADMIN)).headers["set-cookie"].split(";")[0]}
    site.http.cookies.clear()
    assert site.http.get("/viewer/access", headers=cookie).json()["may"] == ["view"]
    assert ADMIN not in cookie["Cookie"] and site.http.get("/v1/status", headers=cookie).status_code == 401


def test_a_stuck_mapper_shows_in_health_and_holds_uploads_back(site, tmp_path, monkeypatch):
    (tmp_path / "late.jpg").write_bytes(noise(2))
    assert "COVIMAP_TOKEN" in covimap("feed", tmp_path, "--to", site.url, status=1).stderr
    monkeypatch.setenv("COVIMAP_TOKEN", CONTRIBUTOR)
    with suspended(children(site.process)["mapping"]):
        site.post(("a.jpg", noise(0)), ("b.jpg", noise(1)), headers=bearer(CONTRIBUTOR)).raise_for_status()
        refused = site.post(("c.jpg", noise(2)), headers=bearer(CONTRIBUTOR))
        assert refused.status_code == 429 and int(refused.headers["Retry-After"]) > 0
        feed = subprocess.Popen([COMMAND, "feed", tmp_path, "--to", site.url], stderr=subprocess.PIPE, text=True)
        assert "trying again" in feed.stderr.readline()
        until(lambda: site.http.get("/healthz").json()["nodes"]["mapping"]["state"] == "silent", 20)
        health = site.http.get("/healthz")
        assert health.status_code == 503 and health.json()["nodes"]["mapping"]["delay_s"] >= 1
    assert "1 accepted" in feed.communicate(timeout=60)[1]
    until(lambda: site.http.get("/healthz").status_code == 200, 30)


def test_a_node_that_answers_but_does_not_advance_is_stalled():
    history, done = VitalsHistory(stall_s=5), dict.fromkeys(PIPELINE, 3) | {"ingest": 9}
    history.update(0, done, PIPELINE)
    nodes = history.update(6, done, PIPELINE)
    assert [vitals.state for vitals in nodes.values()] == ["ok", "stalled", "ok", "ok", "ok"]
    nodes = history.update(8, done | {"extraction": 7}, PIPELINE)
    assert (nodes["extraction"].state, nodes["extraction"].rate, nodes["mapping"].delay_s) == ("ok", 0.5, 8)


@pytest.mark.parametrize("tokens", [("", ""), (CONTRIBUTOR, ""), ("short", ADMIN), (ADMIN, ADMIN)])
def test_other_addresses_need_two_good_tokens(tokens):
    with pytest.raises(UsageError, match="COVIMAP_ADMIN_TOKEN"):
        resolve_options(GatewayOptions(contributor_token=tokens[0], admin_token=tokens[1]), "0.0.0.0", None)


def test_tokens_may_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("COVIMAP_CONTRIBUTOR_TOKEN", CONTRIBUTOR)
    monkeypatch.setenv("COVIMAP_ADMIN_TOKEN", ADMIN)
    assert resolve_options(GatewayOptions(), "0.0.0.0", None).admin_token == ADMIN


def test_a_taken_default_port_gives_way_to_a_free_one():
    with ExitStack() as stack:
        with suppress(OSError):  # it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", DEFAULT_PORT)))
        listener = stack.enter_context(listen(GatewayOptions()))
        assert address(listener, GatewayOptions()).endswith(f":{listener.getsockname()[1]}/ (port 8080 is taken)")
