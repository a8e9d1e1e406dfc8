"""A removal that ingest has committed, and that a kill has kept from the other nodes."""

import pytest

from covimap.nodes.ingest.node import IngestNode
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.contributions import contributions_of
from covimap.nodes.stored.status.images import read_images
from covimap.nodes.stored.status.summary import read_status
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol import messages as m
from tests.fixtures.stored_map import FRAMES, PHOTOS
from tests.support import covimap, crash, lean_launch


def interrupt(folder, sockets, *requests):
    node = IngestNode(folder, sockets)
    for request in requests:
        node.answer(request)
    node.turn()
    crash(node)


@pytest.mark.parametrize(("photos", "video"), [(2, False), (0, True), (PHOTOS, False), (PHOTOS, True)])
def test_status_counts_what_an_export_holds_and_shows_the_rest_as_pending(stored, sockets, photos, video):
    ids = [image.id for image in read_images(stored)[:photos]]
    interrupt(stored, sockets, *(m.Remove(1, image) for image in ids), *[m.RemoveStream(1, 1)] * video)
    status, models = read_status(stored), read_models(stored)
    assert status.removals_pending == photos + FRAMES * video == PHOTOS + FRAMES - status.registered
    assert [(model.images, model.keyframes, model.points) for model in status.model_sizes] == [
        (len(model.images), sum(image.keyframe for image in model.images), len(model.xyz)) for model in models
    ]
    described = [image for model in models for image in model.images if image.id is not None]
    assert sum(camera.images for camera in status.cameras) == len(described)
    assert sum(image.state == "registered" for image in read_images(stored)) == status.registered
    with StoredMap.open(stored) as view:
        assert sum(model.images for model in contributions_of(view).models) == status.registered


def test_the_same_command_finishes_an_interrupted_removal(stored, sockets, tmp_path):
    first, second, *_ = read_images(stored)
    interrupt(stored, sockets, m.Remove(1, first.id), m.EndFeed(1))
    said = covimap("status", "--map", stored.path).stdout
    assert "the removal of 1 image pending, a refinement pending" in said and "27 of 27 images" in said
    command = "remove", first.name, second.name, "--map", stored.path, "--launch", lean_launch(tmp_path)
    covimap(*command)
    status = read_status(stored)
    assert (status.images, status.removals_pending, status.refinement_pending) == (26, 0, False)
    assert "no stored image" in covimap(*command, status=1).stderr and not check_map(stored)
