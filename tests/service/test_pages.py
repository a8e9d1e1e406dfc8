"""The application in Chromium, at the size of a desktop and of a phone. Screenshots go to each test's folder."""

import io
import re
import subprocess
import zipfile

import numpy as np
import pytest
from PIL import Image

from covimap.nodes.stored import verdicts
from covimap.nodes.stored.reader import StoredMap
from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Finding
from covimap.protocol.store import open_writer, reading
from covimap.protocol.world import Georeference
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.rendered import Town
from tests.service.browser import chromium
from tests.service.helpers import ADMIN, CONTRIBUTOR, TOKENS, bearer, copy_of, jpeg, noise, served
from tests.support import COMMAND, until

MARKUP = "<img src=x onerror=document.title=1>.jpg"
DESKTOP, PHONE = (1000, 560), (360, 640, True)
POSES = orbit(9, 13.5, 6.5, degrees=110)
KEYFRAME, NEIGHBOUR, BACKGROUND = (205, 210, 220), (90, 225, 255), (20, 23, 28)
COUNT_DRAWS = """{
  const {prototype} = WebGLRenderingContext, {clear} = prototype;
  prototype.clear = function (mask) { draws += 1; clear.call(this, mask); };
  var draws = 0;
}"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as page:
        yield page


@pytest.fixture
def page(browser):
    yield browser
    assert browser.run("document.title") != "1" and not browser.texts("img[src=x]")
    browser.open("about:blank", *DESKTOP)
    errors, browser.errors = browser.errors, []
    assert not errors


@pytest.fixture(scope="module")
def site(mapped, tmp_path_factory):
    with served(copy_of(mapped, tmp_path_factory.mktemp("site")), TOKENS) as site:
        site.http.headers.update(bearer(ADMIN))
        yield site


def written(folder, files):
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return [folder / name for name in files]


def picture(page, path):
    """The pixels of the 3D picture, without the strips that hold its controls, and the place of their corner."""
    path.write_bytes(page.screenshot())
    box = {key: round(value) for key, value in page.box("#canvas").items()}
    pixels = np.asarray(Image.open(path).convert("RGB")).astype(int)
    return pixels[box["top"] + 48 : box["bottom"] - 36, box["left"] : box["right"]], (box["left"], box["top"] + 48)


def where(pixels, colour, within=25):
    return np.argwhere(np.abs(pixels - colour).max(axis=2) < within)[:, ::-1]


def test_a_contributor_on_a_phone_learns_what_became_of_each_file(page, site, town, tmp_path):
    page.open(f"{site.url}/viewer/", *PHONE)
    page.shows("needs a token")
    page.open(f"{site.url}/?photos#token=wrong", *PHONE)
    page.shows("That token is not valid")
    page.open(f"{site.url}/#token={CONTRIBUTOR}", *PHONE)
    page.shows("12 of 12 images in the main model")
    assert page.texts("nav a") == ["Map", "Photos", "Locate"] and not page.run("location.hash")

    other, mask = Town(seed=1, width=480, height=360), io.BytesIO()
    Image.new("L", (480, 360), 255).save(mask, "PNG")
    files = {f"other{n}.jpg": jpeg(other.render(pose)) for n, pose in enumerate(POSES[:4])}
    files |= {MARKUP: jpeg(town.render(POSES[2])), "nowhere.jpg": noise(0), "notes.jpg": b"text"}
    page.choose("#masks", written(tmp_path, {"OTHER1.png": mask.getvalue()}))
    page.choose("#files", written(tmp_path, files | {"again.jpg": files["nowhere.jpg"]}))
    tally = "7 files: 1 in the main model, 4 apart from the main model, 1 not placed yet, 1 rejected"
    page.shows(tally, 120)
    page.reload()
    for text in (tally, "13 of 18 images", "4 apart, 1 not placed", "Model 1, of 4 images, stands apart", MARKUP):
        page.shows(text)
    page.shows("not an image of a known format")
    page.shows("masked by OTHER1.png")
    with reading(site.folder.store("ingest")) as txn:
        assert [tables.PHOTOS.get(txn, *key).name for key in tables.MASKS.keys(txn)] == ["other1.jpg"]
    until(lambda: page.run("[...document.querySelectorAll('#list img')].filter(i => i.naturalWidth).length") == 6, 60)
    assert not page.texts(".remove") and page.run("document.documentElement.scrollWidth") == 360
    assert not any("/layer" in url for url in page.requests)  # a phone fetches the model only to show it
    (tmp_path / "photos.png").write_bytes(page.screenshot())

    page.press("#apart button")
    page.shows("Model 1:")
    until(lambda: page.texts(".pin"), 60)
    assert page.box("#canvas")["height"] > 0.75 * PHONE[1] and not page.texts("#panel")
    (tmp_path / "map.png").write_bytes(page.screenshot())
    page.press("#sheet")
    for text in ("It stands apart", "Go on from here", "1 not placed", "nowhere.jpg"):
        page.shows(text)
    (tmp_path / "details.png").write_bytes(page.screenshot())
    page.run("history.back()")
    page.shows(tally)


def test_an_admin_locates_exports_and_removes(page, site, town, tmp_path):
    page.open(f"{site.url}/?locate#token={ADMIN}", *DESKTOP)
    page.shows("Choose a photo to locate")
    page.choose("#queries", written(tmp_path, {MARKUP: jpeg(town.render(POSES[5])), "no.jpg": noise(1)}))
    page.shows("found in the main model")
    page.shows("not found")
    until(lambda: page.texts(".pin.located") == [MARKUP[:24]], 60)
    (tmp_path / "locate.png").write_bytes(page.screenshot())

    page.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    page.press("a[href='/?export']")
    page.select("[name=format]", "laz")
    page.press("#export button")
    page.shows("Not exported")
    assert any(re.search("format=laz&align=gps.*&crs=utm", url) for url in page.requests)
    page.select("[name=format]", "ply")
    page.select("[name=align]", "none")
    page.press("#export button")
    until((tmp_path / "covimap-ply.zip").exists, 60)
    assert zipfile.ZipFile(tmp_path / "covimap-ply.zip").namelist()[0].endswith(".ply")
    (tmp_path / "export.png").write_bytes(page.screenshot())

    page.press("a[href='/?photos']")
    page.press("#filters [value=all]")
    name, images = site.http.get("/v1/images/5").json()["name"], site.http.get("/v1/status").json()["images"]
    page.run("window.confirm = () => true")
    page.press(f".remove[aria-label='Remove {name}']")
    page.shows(f"of {images - 1} images")
    assert site.http.get("/v1/images/5").status_code == 404

    page.press("#leave")
    page.shows("needs a token")
    page.open(f"{site.url}/docs", *DESKTOP)
    page.shows("/v1/locate")
    assert all(url.startswith(("http://127.0.0.1:", "data:", "blob:", "about:")) for url in page.requests)


COUNTS = (
    "The map is empty",
    "13 of 18 images in the main model (good), 4 apart, 1 not placed",
    "1,313 of 1,818 images in the main model (was doubtful), 404 apart, 100 not placed, 1 waiting",
)


@pytest.mark.parametrize("size", [DESKTOP, (800, 560), PHONE])
def test_the_page_stays_in_place_when_the_counts_change(page, site, size):
    page.open(f"{site.url}/?photos#token={ADMIN}", *size)
    page.shows("in the main model (")
    top = "document.querySelector('#counts').textContent = {!r}, document.querySelector('main').offsetTop"
    assert len({page.run(top.format(words)) for words in COUNTS}) == 1


def place_on_earth(folder):
    """Ten metres to the unit, and so badly levelled that the cameras say which way is up."""
    store = open_writer(MapFolder(folder).store("mapping"))
    with store.write() as txn:
        state, origin = tables.MAPPER.get(txn), (48.0, 11.0, 500.0)
        (summary,) = state.models.values()
        matrix = (10 * np.eye(3, 4)).tolist()
        summary.world = Georeference(
            origin, matrix, 12, deviation_m=2, tilt_deviation_deg=30, centre=origin, extent_m=120
        )
        tables.MAPPER.put(txn, value=state)
    store.close()
    return folder


def condemn(folder, finding):
    with StoredMap.open(folder) as stored:
        (judgement,), state = verdicts.stored_judgements(stored), verdicts.state_of(stored)
    judgement.quality.verdict, judgement.quality.findings = finding.severity, [finding]
    verdicts.keep(folder, state, [judgement])


def draws_while_it_polls(page):
    page.run("draws = 0")
    asked = len(page.requests)
    until(lambda: page.run("draws") or len(page.requests) > asked + 2, 30, every_s=0.5)
    return page.run("draws")


def test_view_opens_large_and_a_clicked_camera_shows_its_points_and_neighbours(page, mapped, tmp_path):
    folder = place_on_earth(copy_of(mapped, tmp_path))
    view = subprocess.Popen([COMMAND, "view", "--map", folder], stderr=subprocess.PIPE, text=True)
    try:
        page.open(re.search(r"http://[^/]+", view.stderr.readline())[0], *DESKTOP)
        for text in (
            "Main model: good",
            "At 48.00000, 11.00000, height 500 m, good to 2 m. The cameras span 120 m",
            "Go on",
        ):
            page.shows(text, 120)
        until(lambda: page.texts(".pin") and page.texts("#scale")[0].endswith(" m"), 60)
        assert page.texts("nav a") == ["Map", "Photos"] and page.run("document.title") == "Map · covimap"
        pixels, corner = picture(page, tmp_path / "opened.png")
        drawn = np.argwhere(np.abs(pixels - BACKGROUND).max(axis=2) > 40)
        spans = np.ptp(np.quantile(drawn, (0.01, 0.99), axis=0), axis=0) / pixels.shape[:2]
        assert spans.min() > 0.5 and spans.max() > 0.75 and not len(where(pixels, NEIGHBOUR))

        page.run(COUNT_DRAWS)
        until(lambda: not draws_while_it_polls(page), 30)

        outlines = where(pixels, KEYFRAME, 12) + corner
        page.click(*outlines[np.argsort(outlines[:, 0])[len(outlines) // 2]].tolist())
        page.shows("points in common")
        assert re.search(r"At 4[78]\.\d{5}, 1[01]\.\d{5}.* m away", page.texts("#selection")[0], re.S)
        until(lambda: page.run("document.querySelector('.photo').naturalWidth") == 480, 60)
        pixels, _ = picture(page, tmp_path / "selected.png")
        assert len(where(pixels, (255, 255, 255), 5)) > 1000 and len(where(pixels, NEIGHBOUR, 60)) > 100
        assert page.run("draws")

        condemn(MapFolder(folder), Finding("bent", f"{MARKUP} is far off", ["view-003.jpg", MARKUP], "bad"))
        page.reload()
        page.shows("Main model: bad")
        page.press(".finding button")
        page.shows("points in common")
        assert page.texts("#selection h2") == ["view-003.jpg"] and page.texts(".finding")[0].count(MARKUP) == 2
    finally:
        view.terminate()
    assert "Traceback" not in view.communicate(timeout=30)[1] and view.returncode == 0
