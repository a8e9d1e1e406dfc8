"""The upload page, the API's page and the viewer, in Chromium."""

import io
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from covimap.nodes.viewer import drawing
from covimap.protocol.folder import MapFolder
from covimap.protocol.snapshot import Reconstruction, read_models
from covimap.tools.synthetic.paths import orbit
from tests.service.browser import chromium
from tests.service.helpers import CONTRIBUTOR, TOKENS, bearer, copy_of, jpeg, noise, served
from tests.support import COMMAND, until

MARKUP = "<img src=x onerror=document.title=1>.jpg"


@pytest.fixture
def page(tmp_path):
    with chromium(tmp_path / "profile") as page:
        yield page


def keyframe_pixels(page):
    """Columns and rows, left of the panel."""
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")).astype(int)[:, :560]
    pixels[:, :40] = 0  # viser's warning about software rendering has an orange edge
    return np.argwhere(np.abs(pixels - drawing.COLOURS["keyframes"]).max(axis=2) < 45)[:, ::-1].tolist()


def test_a_contributor_uploads_from_a_phone_and_watches_the_map_grow(page, mapped, town, tmp_path):
    poses = orbit(9, 13.5, 6.5, degrees=110)
    files = {MARKUP: jpeg(town.render(poses[2])), "nowhere.jpg": noise(0), "notes.jpg": b"text"}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    with served(copy_of(mapped, tmp_path), TOKENS) as site:
        page.open(f"{site.url}/viewer/", 360, 700, mobile=True)
        page.shows("needs a token")
        page.open(f"{site.url}/#token={CONTRIBUTOR}", 360, 700, mobile=True)
        page.shows("12 of 12 images placed")
        page.choose("#files", [tmp_path / name for name in files])
        page.shows("1 in the map, 1 not placed yet, 1 rejected")
        page.shows(MARKUP)
        page.shows("not an image of a known format")
        assert page.run("document.title + document.images.length + location.hash") == "covimap0"
        assert page.run("document.documentElement.scrollWidth") == 360
        (tmp_path / "upload.png").write_bytes(page.screenshot())

        page.open(page.run("document.querySelector('nav a').href"), 900, 560)
        page.shows("13 of 14 images registered")
        site.post(("more.jpg", jpeg(town.render(poses[5]))), headers=bearer(CONTRIBUTOR)).raise_for_status()
        page.shows("Model 0: 14 images")

        page.open(f"{site.url}/docs", 900, 560)
        page.shows("/v1/locate")
    assert not page.errors
    assert all(url.startswith((site.url, "data:", "blob:")) for url in page.requests)


def test_view_shows_a_map_at_rest_and_the_photo_of_a_clicked_camera(page, mapped, tmp_path):
    view = subprocess.Popen([COMMAND, "view", "--map", mapped], stderr=subprocess.PIPE, text=True)
    try:
        page.open(re.search(r"http://[^/]+", view.stderr.readline())[0], 900, 560)
        page.shows("12 of 12 images registered")
        until(lambda: len(keyframe_pixels(page)) > 50, 60)

        def shows_a_photo():
            if pixels := keyframe_pixels(page):  # the view may still be moving
                page.click(*pixels[len(pixels) // 2])
            return page.run("[...document.images].some(image => image.naturalWidth == 480)")

        until(shows_a_photo, 60)
        (tmp_path / "viewer.png").write_bytes(page.screenshot())
    finally:
        view.terminate()
    assert "Traceback" not in view.communicate(timeout=30)[1] and view.returncode == 0


def test_a_local_change_in_a_million_points_touches_one_layer():
    xyz = np.random.default_rng(0).normal(size=(10**6, 3))
    model = Reconstruction([], xyz, np.zeros((10**6, 3), np.uint8), 0, np.arange(10**6))
    kept = model.point_ids != 5
    changed = Reconstruction([], xyz[kept], model.colours[kept], 0, model.point_ids[kept])
    before, after = (drawing.point_layers(each, 10**6) for each in (model, changed))
    assert [name for name in before if not after[name].looks_like(before[name], 1e-4)] == ["points/0"]
    assert sum(len(layer.xyz) for layer in drawing.point_layers(model, 250_000).values()) == 250_000


def test_trajectories_loops_and_keyframes_are_drawn(mapped):
    (model,) = read_models(MapFolder(mapped))
    indices = [*range(6), *range(100, 106)]  # with a gap that no line should bridge
    frames = [replace(i, stream="walk", index=n, keyframe=n < 4) for i, n in zip(model.images, indices, strict=True)]
    layers = drawing.camera_layers(replace(model, images=frames), [(11, 0), (500, 1)], 0.1)
    assert [len(layers[name].xyz) for name in ("keyframes/0", "other cameras/0", "trajectories/0")] == [32, 64, 10]
    assert np.allclose(layers["loops/0"].xyz[0], [frames[11].centre, frames[0].centre], atol=1e-5)
