"""What the pages are told of a map, without a browser."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from covimap.nodes import gateway
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.contributions import contributions_of
from covimap.nodes.viewer import drawing
from covimap.nodes.viewer.scene import ModelScene
from covimap.protocol import tables
from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera
from covimap.protocol.quality import ImageQuality, Judgement, ModelQuality, PairQuality
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.store import open_writer
from covimap.protocol.world import Georeference
from tests.fixtures.stored_map import FRAMES, PHOTOS
from tests.nodes.stored.status.test_coverage import row, wall


def read_contributions(folder, ids=None):
    with StoredMap.open(folder) as stored:
        return contributions_of(stored, ids)


def scene_of(model, judgement=None, earlier=None):
    return ModelScene(model, [], judgement, 10**6, earlier or {})


def test_a_local_change_in_a_million_points_touches_one_layer():
    xyz = np.random.default_rng(0).normal(size=(10**6, 3))
    model = ModelSnapshot([], xyz, np.zeros((10**6, 3), np.uint8), 0, np.arange(10**6))
    kept = model.point_ids != 5
    changed = ModelSnapshot([], xyz[kept], model.colours[kept], 0, model.point_ids[kept])
    before, after = (drawing.point_layers(each, np.ones(len(each.xyz)), 10**6) for each in (model, changed))
    assert [name for name in before if not after[name].looks_like(before[name], 1e-4)] == ["points/0"]
    assert sum(len(layer.xyz) for layer in drawing.point_layers(model, np.ones(10**6), 250_000).values()) == 250_000


def test_a_move_that_cannot_be_seen_is_not_sent_again():
    model = wall(row(range(8)))
    first = scene_of(model)
    digests = [
        scene_of(replace(model, xyz=model.xyz + shift), earlier=first.layers).layers["points/0"].digest
        for shift in (1e-5, 0.1)
    ]
    assert digests[0] == first.layers["points/0"].digest != digests[1]


def test_trajectories_loops_and_keyframes_are_drawn():
    model = wall(row(range(12)))
    indices = [*range(6), *range(100, 106)]  # with a gap that no line should bridge
    frames = [replace(i, stream="walk", index=n, keyframe=n < 4) for i, n in zip(model.images, indices, strict=True)]
    layers = drawing.camera_layers(replace(model, images=frames), [(111, 100), (500, 101)], 0.1)
    assert [len(layers[name].xyz) for name in ("keyframes/0", "other cameras/0", "trajectories/0")] == [32, 64, 10]
    assert np.allclose(layers["loops/0"].xyz[0], [frames[11].centre, frames[0].centre], atol=1e-5)


@pytest.mark.parametrize("camera", [Camera(PANORAMA, (400, 400)), Camera(FISHEYE, (100, 100, 200, 200, 0, 0, 0, 0))])
def test_wide_lenses_are_drawn_and_can_be_selected(camera):
    model = wall(row(range(6)))
    scene = scene_of(replace(model, images=[replace(image, camera=camera) for image in model.images]))
    selection = scene.select(102)
    assert np.isfinite(scene.layers["keyframes/0"].xyz).all()
    assert len(selection["points"]) == 3 * len(model.images[2].points)
    assert {neighbour["id"] for neighbour in selection["neighbours"][:2]} == {101, 103}


def test_what_a_judgement_calls_weak_is_marked_while_the_model_holds_it():
    images = [ImageQuality(image, "", 0, 0.0, None, "is held poorly") for image in (103, 999)]
    links = [
        PairQuality(102, 103, 40, 1.0, True),
        PairQuality(103, 999, 40, 1.0, True),
        PairQuality(100, 101, 900, 1.0),
    ]
    scene = scene_of(wall(row(range(8))), Judgement(0, ModelQuality("doubtful", [], None, []), images, links, []))
    said = scene.describe()
    assert said["weak"] == [{"id": 103, "name": "3.jpg", "reason": "is held poorly"}]
    assert [[end["id"] for end in link["ends"]] for link in said["weak_links"]] == [[102, 103]]
    assert len(scene.layers["weak cameras/0"].xyz) == 8 and len(scene.layers["weak links/0"].xyz) == 1


def test_a_model_on_earth_stands_as_it_does_there_and_is_measured_in_metres():
    world = Georeference((48.0, 11.0, 500.0), [[0, 2, 0, 0], [2, 0, 0, 0], [0, 0, -2, 0]], positions=8)
    scene = scene_of(replace(wall(row(range(8))), world=world))
    selection = scene.select(107)
    assert np.allclose(scene.describe()["upright"], [[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    assert np.allclose(selection["geodetic"][:2], (48 + 14 / 111_200, 11), rtol=0, atol=1e-7)
    assert selection["neighbours"][0]["metres"] == pytest.approx(2)


def test_a_video_that_lies_mostly_in_another_model_stands_apart(stored):
    listed = read_contributions(stored)
    *photos, video = listed.entries
    assert [entry.fate for entry in listed.entries] == ["joined"] * (PHOTOS + 1) and video.placed == {0: FRAMES}
    frames = [image.id for image in read_models(stored)[0].images if image.stream and image.id is not None]
    store = open_writer(stored.store("mapping"))
    with store.write() as txn:
        state = tables.MAPPER.get(txn)
        state.models[99] = tables.ModelSummary(2, 2, 0, 0, True)
        tables.MAPPER.put(txn, value=state)
        for image in sorted(frames, key=lambda image: tables.PLACEMENTS.get(txn, image).frames)[1:]:
            placement = tables.PLACEMENTS.get(txn, image)
            placement.model = 99
            tables.PLACEMENTS.put(txn, image, value=placement)
    store.close()
    changed = read_contributions(stored, [photos[0].id, video.id, 12345])
    assert [(entry.id, entry.fate) for entry in changed.entries] == [(photos[0].id, "joined"), (video.id, "apart")]
    assert changed.version != listed.version and changed.models[1].advice and 0 in changed.entries[1].placed


def test_no_script_parses_text_as_markup():
    scripts = list(Path(gateway.__file__).with_name("page").glob("*.js"))
    sinks = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|setHTML|DOMParser|document\.write|srcdoc")
    assert scripts and not [script.name for script in scripts if sinks.search(script.read_text())]
