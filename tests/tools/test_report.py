import io
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.images import read_images
from covimap.protocol.control import ControlReport, PointResidual
from covimap.protocol.quality import Finding, ResidualGrid
from covimap.protocol.world import Georeference, Place
from covimap.tools.report import contents, figures
from covimap.tools.report.views import plan_and_side
from covimap.tools.report.writing import render
from tests.support import covimap

HOSTILE = '<script>alert(1)</script>"><img src=x onerror=alert(2)>.jpg'


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def targets(self):
        return [attributes[key] for _, attributes in self.tags for key in ("src", "href") if key in attributes]


def test_the_command_writes_one_page_that_needs_no_other_file(stored, tmp_path):
    covimap("report", tmp_path / "new" / "town.html", "--map", stored.path)

    (file,) = (tmp_path / "new").iterdir()
    page, (judgement, *_) = Parsed(file.read_text("utf-8")), contents.judge(stored)
    assert f"model is {judgement.quality.verdict}." in page.text
    assert all(f"{camera.focal_px:.1f}" in page.text for camera in judgement.quality.cameras)
    assert all(image.name in page.text for image in judgement.images)
    assert all(target.startswith(("data:image/jpeg;base64,", "#")) for target in page.targets)
    pictures = [Image.open(io.BytesIO(b64decode(t.partition(",")[2]))) for t in page.targets if t[0] != "#"]
    assert len(pictures) > 4 and all(np.asarray(picture).std() > 2 for picture in pictures)

    (tmp_path / "photo.jpg").write_bytes(b"mine")
    assert "photo.jpg: exists" in covimap("report", tmp_path / "photo.jpg", "--map", stored.path, status=1).stderr
    assert (tmp_path / "photo.jpg").read_bytes() == b"mine"


def test_findings_and_reasons_are_shown_and_names_stay_text(stored, monkeypatch):
    judgements, images = contents.judge(stored), read_images(stored)
    first, second = judgements[0].images[:2]
    judgements[0].quality.findings = [Finding("folded", f"it is folded at {HOSTILE}", [first.name, HOSTILE], "bad")]
    second.weak = "it sees few points"
    images.append(contents.ImageStatus(None, HOSTILE, "rejected", reason="is no image"))
    monkeypatch.setattr(contents, "judge", lambda _: judgements)
    monkeypatch.setattr(contents, "images_of", lambda _: images)

    page = Parsed(render(contents.gather(stored, name_unplaced=True)))

    assert page.text.count(HOSTILE) == 5, "once in the message, and twice in each list, of which one copy is for print"
    assert "it sees few points" in page.text and "is no image" in page.text
    assert not any(tag == "script" or "onerror" in attributes for tag, attributes in page.tags)
    assert {"named", "weak"} <= {attributes["class"] for tag, attributes in page.tags if tag == "circle"}


def test_the_place_and_each_control_point_are_shown(stored):
    report = contents.gather(stored)
    report.models[0].size.place = Place.of(Georeference((50, 8, 0), [[2, 0, 0, 0]] * 3, 9, centre=(50.25, 8.5, 3)), [])
    point = PointResidual("kerb", "check", "measured", [], 0, east_m=0.03, north_m=-0.04)
    report.status.control = ControlReport("gcp_list.txt", points=[point], problems=["drain: a mark is far off"])
    text = Parsed(render(report)).text
    assert all(part in text for part in ("50.25", "kerb", "-0.040", "check point: 0.050 m", "drain: a mark is far off"))


def test_a_placed_model_is_drawn_north_up_unmirrored_and_to_scale(stored):
    world = Georeference((50, 8, 0), [[0, 0, 2, 0], [2, 0, 0, 0], [0, 2, 0, 0]])  # x is north, y up and z east
    model = replace(read_models(stored)[0], world=world)
    plan, side = plan_and_side(model)

    np.testing.assert_allclose(plan.direction(np.eye(3)), [[0, -1], [0, 0], [1, 0]], atol=1e-9)
    np.testing.assert_allclose(side.direction(np.eye(3)[1]), [0, -1], atol=1e-9)
    figure = figures.scene(model, contents.judge(stored)[0], plan)
    metres, pixels = figure.bar
    assert np.ptp(plan.place(np.array([[0, 0, 0], [0, 0, metres / 2]]))[:, 0]) == pytest.approx(pixels, abs=0.1)
    assert all(0 < dot.x < figure.width and 0 < dot.y < figure.height for dot in figure.dots)


def test_arrows_stand_where_their_errors_are():
    grid = ResidualGrid([[(0, 0), (0, -2), (9, 9)]], [[50, 50, 1]])
    figure, full_px = figures.residual_arrows(grid)
    assert (figure.width, figure.height, full_px) == (108, 36, 2)
    assert [stroke[:4] for stroke in figure.strokes] == [(18, 18, 18, 18), (54, 18, 54, -18)]
