"""The pages of a site that many share: in Firefox behind nginx with TLS, and in Chromium."""

import io
import math
import socket
import ssl
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from PIL import Image

from covimap.launch.schema import DEFAULT_FILE
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.rendered import Town
from tests.service.firefox import firefox
from tests.service.helpers import ADMIN, CONTRIBUTOR, TOKENS, bearer, copy_of, jpeg, noise, served
from tests.service.test_pages import DESKTOP, POSES, browser, page, place_on_earth, written  # noqa: F401
from tests.support import until, write_video

NGINX = Path("/usr/sbin/nginx")
# ruff: noqa: F811


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def proxy(folder, port, url):
    """nginx with the configuration that we ship."""
    if not NGINX.exists():
        pytest.skip("nginx is not installed")
    certificate = "-subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
    certificate += f" -keyout {folder}/key.pem -out {folder}/certificate.pem"
    subprocess.run(f"openssl req -x509 -newkey rsa:2048 -nodes {certificate}".split(), check=True, capture_output=True)
    site = (DEFAULT_FILE.parent / "examples/nginx.conf").read_text().replace("/etc/covimap", str(folder))
    site = site.replace("443", f"127.0.0.1:{port}", 1).replace("http://127.0.0.1:8080", url)
    temporary = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    main = (
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {temporary} {site} }}"
    )
    (folder / "nginx.conf").write_text(main)
    with subprocess.Popen([NGINX, "-e", folder / "errors", "-c", folder / "nginx.conf"]) as process:
        try:
            until((folder / "pid").exists, 10)
            yield ssl.create_default_context(cafile=folder / "certificate.pem")
        finally:
            process.terminate()


def test_an_invited_contributor_uploads_and_sees_the_map_in_firefox_behind_a_proxy(mapped, town, tmp_path):
    public = f"https://127.0.0.1:{(port := free_port())}/abbey/"
    options = f'{TOKENS}public_url = "{public}"\nlicence = "CC0"\napproval = true'
    with (
        served(copy_of(mapped, tmp_path), options) as site,
        proxy(tmp_path, port, site.url) as trust,
        firefox(tmp_path / "profile") as tab,
    ):
        assert '"/abbey/openapi.json"' in httpx.get(f"{public}docs", verify=trust, trust_env=False).text.replace(
            "'", '"'
        )
        tab.open(f"{public}?people#token={ADMIN}")
        tab.shows("Contributors")
        tab.run("document.querySelector('#invite input').value = 'Anna'")
        tab.press("#invite button")
        (link,) = until(lambda: tab.texts("#invitation code"), 30)
        assert link.startswith(public) and until(
            lambda: tab.run("document.querySelector('#invitation img').naturalWidth"), 10
        )

        tab.open(link)
        tab.shows("under this licence: CC0")
        tab.press("#accept")
        tab.choose("#files", written(tmp_path, {"new.jpg": jpeg(town.render(POSES[2]))}))
        tab.shows("1 awaiting approval")
        tab.open(f"{public}?people#token={ADMIN}")
        tab.shows("would fit the main model")
        tab.press(".approve")
        until(lambda: not tab.texts(".approve"), 30)
        tab.run("localStorage.clear()")  # as on another device
        tab.open(link)
        tab.shows("1 file: 1 in the main model")
        assert tab.texts(".remove") == ["Withdraw"]
        until(lambda: tab.run("document.querySelector('#list img').naturalWidth"), 30)
        tab.press("#list button.thumb")
        tab.shows("points in common")
        assert tab.texts("#selection h2") == ["new.jpg"] and tab.run("location.pathname") == "/abbey/"


def script(page, module, code):
    return page.run(f"import('/page/{module}.js').then((m) => {code})")


def test_the_pages_say_only_what_is_true(page, mapped, photos, tmp_path):
    other, port = Town(seed=1, width=320, height=240), free_port()
    with served(place_on_earth(copy_of(mapped, tmp_path)), TOKENS.replace(ADMIN, f"{ADMIN}+"), "--port", port) as site:
        site.http.headers.update(bearer(f"{ADMIN}+"))
        page.open(site.url, *DESKTOP)
        page.shows("needs a token")
        page.run(f"document.querySelector('#token').value = ' {site.url}/#token={ADMIN}%2B'")
        page.press("#login button")
        page.shows("12 of 12 images")

        page.press("a[href='/?map']")
        until(lambda: page.texts("#scale"), 60)
        box, length = page.box("#canvas"), "parseFloat(document.querySelector('#north b').style.rotate)"
        before = page.run(length)
        page.run("document.querySelector('#canvas').dispatchEvent(new KeyboardEvent('keydown', {key: 'ArrowDown'}))")
        until(lambda: not math.isclose(page.run(length), before, abs_tol=1e-4), 10)
        page.run(
            "import('/page/orbit.js').then(({Orbit: {prototype: p}}) => { const {zoom} = p; "
            "p.zoom = function (...a) { window.seen = this; zoom.apply(this, a); }; })"
        )
        wheel = {"type": "mouseWheel", "deltaX": 0, "deltaY": 1}
        page.call("Input.dispatchMouseEvent", x=box["x"] + 5, y=box["y"] + 100, **wheel)
        until(lambda: page.run("Boolean(window.seen)"), 10)
        nearest = "m.state.scene.cameras.map((c) => seen.projector()(c.middle)).filter(Boolean)"
        nearest += ".sort((a, b) => a[2] - b[2])[0]"
        x, y, depth = script(page, "state", nearest)
        page.call("Input.dispatchMouseEvent", x=box["x"] + x, y=box["y"] + y, **wheel)
        until(lambda: math.isclose(page.run("seen.distance"), depth, rel_tol=0.01), 10)

        page.press("a[href='/?photos']")
        page.choose("#files", written(tmp_path, {"copy.jpg": (photos.path / "view-003.jpg").read_bytes()}))
        page.run("window.confirm = (question) => { window.asked = question; }")
        page.shows("was already here as view-003.jpg")
        page.press(".remove")
        assert "Remove view-003.jpg" in page.run("asked")
        Image.new("L", (480, 360), 255).crop((0, 0, 480, 480)).resize((480, 360)).save(mask := io.BytesIO(), "PNG")
        parts = [
            ("files", ("a.jpg", (photos.path / "view-003.jpg").read_bytes())),
            ("mask", ("m.png", mask.getvalue())),
        ]
        assert site.http.post("/v1/images", files=parts, headers=bearer(CONTRIBUTOR)).json()["files"][0]["id"] == 12

        write_video(clip := tmp_path / "stray.mp4", [other.render(pose) for pose in orbit(30, 13, 6, degrees=30)])
        site.upload(clip)
        site.wait()
        page.shows("12 of 42 images in the main model")
        page.shows("1 file: 1 in the main model")

        page.press("a[href='/?export']")
        for kind in ("splat", "laz", "tum"):
            page.select("[name=format]", kind)
        assert page.run("['model', 'align'].map((name) => document.querySelector(`[name=${name}]`).value)") == [
            "",
            "none",
        ]
        page.select("[name=format]", "colmap")
        page.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
        page.press("#export button")
        page.shows("no file in images/; for a tool that reads every image, tick")
        assert any("strip_metadata=true" in url for url in page.requests)

        page.press("a[href='/?map']")
        page.select("#models select", script(page, "state", "String(m.models()[1].id)"))
        page.shows("It is not placed on Earth")
        until(lambda: page.texts("#meaning"), 60)
        assert "--" not in page.texts("#panel")[0]
        page.press("#pin")
        page.shows("30 of 42 images in the main model")
        page.press("a[href='/?map']")

    with served(tmp_path / "other.map", TOKENS.replace(ADMIN, f"{ADMIN}+"), "--port", port) as site:
        site.http.headers.update(bearer(f"{ADMIN}+"))
        site.upload(*((f"{number}.jpg", noise(number)) for number in range(2)))
        page.shows("Matches no other image")
        assert "/picture" in page.run("document.querySelector('#advice img').src")
        assert site.http.get("/viewer/access").json()["map"] == script(page, "state", "m.state.access.map")
        signing_out = "localStorage.removeItem('token'); dispatchEvent(new StorageEvent('storage', {key: 'token'}))"
        page.run("fetch('/viewer/access', {method: 'DELETE'}).then(() => null)")
        page.run(f"setTimeout(() => {{ {signing_out} }}, 300)")  # as another tab would
        page.shows("needs a token")
