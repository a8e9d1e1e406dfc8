"""A mark, a position or a mask belongs to the photo that it has found, whoever has that photo's name later."""

import numpy as np
import pytest
from fastapi import HTTPException
from PIL import Image

from covimap.nodes.gateway.masks import with_masks
from covimap.nodes.gateway.positions import read_uploaded
from covimap.nodes.gateway.receiving import MASKS, POSITIONS, Received
from covimap.nodes.mapping.control_storage import marked_picture
from covimap.nodes.sfm.mapping.ground_control.observations import observation_of
from covimap.protocol import messages as m
from covimap.protocol import tables
from covimap.protocol.control import Control, ControlPoint, Mark
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import Source
from covimap.protocol.positions import Position
from covimap.tools.bench.variants import encoded
from covimap.tools.feeding.control import ControlFile

MARK, FRAME = Mark("a.jpg", 1, 1), "walk.mp4/000003.jpg"
CONTROL = m.SetControl(1, Control([ControlPoint("gate", [MARK, Mark(FRAME, 1, 1)])]))


def picture(grey):
    return encoded(Image.new("L", (64, 64), grey), "PNG")


def submit(ingest, name, grey, **rest):
    return ingest.answer(m.Submit(1, name, picture(grey), **rest)).image


def open_stream(ingest, key, live=False):
    return ingest.answer(m.OpenStream(1, key, "walk.mp4", 64, 64, live)).stream


@pytest.mark.parametrize("control_first", [False, True])
def test_marks_stay_with_their_photo_when_another_takes_its_name(ingest, control_first):
    for request in [m.Submit(1, "a.jpg", picture(10)), CONTROL][:: -1 if control_first else 1]:
        ingest.answer(request)
    assert marked_picture(ingest.txn, "a.jpg").image == 0
    ingest.answer(m.Remove(1, 0))
    ingest.answer(m.Remove(1, submit(ingest, "a.jpg", 20)))
    submit(ingest, "A.JPG", 30)
    assert marked_picture(ingest.txn, "a.jpg") is None

    back = submit(ingest, "a.jpg", 10)
    spot = observation_of(MARK, marked_picture(ingest.txn, "a.jpg"))
    assert (spot.picture.image, spot.mark.image) == (back, "a~2.jpg")


def test_control_that_is_given_again_means_the_photos_that_have_its_names_now(ingest):
    ingest.answer(CONTROL)
    ingest.answer(m.Remove(1, submit(ingest, "a.jpg", 10)))
    other = submit(ingest, "a.jpg", 20)
    ingest.answer(CONTROL)
    assert marked_picture(ingest.txn, "a.jpg").image == other
    assert [record for _, record in tables.LOG.items(ingest.txn)][-1] == m.Repositioned([other])


def test_a_photo_that_gets_a_mask_keeps_its_marks_and_its_position_and_leaves_none_to_its_name(ingest):
    submit(ingest, "a.jpg", 10, position=(position := Position(47.0, 10.0, 600.0)))
    ingest.answer(CONTROL)
    masked = submit(ingest, "a.jpg", 10, masks=(m.Mask("m.png", encoded(Image.fromarray(np.eye(64) == 0), "PNG")),))
    assert marked_picture(ingest.txn, "a.jpg").image == masked == 1
    assert tables.PHOTOS.get(ingest.txn, masked).position() == position
    ingest.answer(m.Remove(1, masked))
    other = submit(ingest, "a.jpg", 20)
    assert tables.PHOTOS.get(ingest.txn, other).position() is None and not tables.MASKS.has(ingest.txn, other)


@pytest.mark.parametrize("live", [False, True])
def test_the_marks_of_frames_stay_with_their_recording(ingest, live):
    first = open_stream(ingest, "first", live)
    ingest.answer(CONTROL)
    assert marked_picture(ingest.txn, FRAME).stream == first
    ingest.answer(m.RemoveStream(1, first))
    second = open_stream(ingest, "second")
    assert marked_picture(ingest.txn, FRAME) is None
    ingest.answer(m.RemoveStream(1, second))
    submit(ingest, FRAME, 10)
    assert marked_picture(ingest.txn, FRAME) is None
    again, found = open_stream(ingest, "first", live), marked_picture(ingest.txn, FRAME)
    assert found is None if live else found.stream == again


def test_the_marks_of_a_feed_do_not_go_to_older_files_of_the_same_names(ingest, tmp_path):
    submit(ingest, "a.jpg", 10)
    open_stream(ingest, "older")
    ingest.turn()
    (tmp_path / "a.jpg").write_bytes(b"damaged")
    (file := tmp_path / "gcp_list.txt").write_text(f"EPSG:4326\n10 47 600 1 1 a.jpg gate\n10 47 600 1 1 {FRAME} gate\n")
    photo, video = Source(str(tmp_path / "a.jpg"), "a.jpg"), Source(str(tmp_path / "walk.mp4"), "walk.mp4", "file")
    given = ControlFile(file, ingest.folder.path, print, [Feed([photo, video])])
    (point,) = given.control({video: "walk~2.mp4"}).points
    assert [mark.image for mark in point.marks] == ["a.jpg (rejected)", "walk~2.mp4/000003.jpg"]


def test_an_upload_cannot_give_a_mask_or_a_position_to_a_name_that_two_of_its_files_have(tmp_path):
    (path := tmp_path / "positions").write_text('{"a.jpg": {"latitude": 47, "longitude": 10}}')
    photo, mask = Received("a.jpg", path), Received("a.png", path, MASKS)
    assert with_masks([photo, photo]) == [(photo, [])] * 2
    for read, files in [
        (with_masks, [photo, photo, mask]),
        (with_masks, [photo, mask, mask]),
        (read_uploaded, [photo, photo, Received("p.json", path, POSITIONS)]),
    ]:
        with pytest.raises(HTTPException, match="several files of this request are named a"):
            read(files)
