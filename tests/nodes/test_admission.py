import pytest

from covimap.launch.sockets import SocketFolder
from covimap.nodes.extraction.admission import max_photos_in_flight
from covimap.nodes.extraction.node import ExtractionNode
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.protocol.folder import MapLock
from covimap.protocol.messages import PHOTO_LANE, Stored
from covimap.protocol.node import Node
from covimap.protocol.tables import Progress
from tests.support import crash, until


def queues(photos, frames):
    """So many records wait before the last of three nodes."""
    heads = {PHOTO_LANE: 10, 1: 50}
    return [Progress(heads), Progress(heads, heads), Progress({}, {PHOTO_LANE: 10 - photos, 1: 50 - frames})]


@pytest.mark.parametrize(
    ("workers", "photos", "frames", "in_hand", "since_s", "room"),
    [
        (2, 0, 2, 0, 0.1, 1),
        (2, 1, 0, 0, 5.0, 0),
        (2, 0, 3, 0, 0.1, 0),
        (2, 0, 0, 1, 0.1, 0),
        (2, 0, 40, 2, 1.1, 1),
        (8, 2, 6, 1, 0.1, 2),
    ],
    ids=["keeping up", "a photo is on its way", "frames queue", "a frame is described", "their turn", "many cores"],
)
def test_photos_get_the_room_that_streams_leave(workers, photos, frames, in_hand, since_s, room):
    assert max_photos_in_flight(workers, queues(photos, frames), in_hand, since_s) == room


@pytest.mark.parametrize(("frames", "photos"), [(0, 4), (1, 1)])
def test_extraction_holds_photos_back_beside_a_stream(tmp_path, frames, photos):
    lock, sockets = MapLock(tmp_path), SocketFolder()
    ingest = Node("ingest", lock.folder, sockets.path)
    for image, lane in enumerate([PHOTO_LANE] * 6 + [1] * frames):
        ingest.emit(lane, Stored(image))
    extraction = ExtractionNode(lock.folder, sockets.path, ExtractionOptions())
    try:
        queue = until(lambda: (ingest.turn(), extraction.turn(), extraction._pool._queue)[2])
        assert sum(job.lane == PHOTO_LANE for job in queue) == photos
    finally:
        extraction._pool.server.socket.close()
        crash(extraction)
        crash(ingest)
        sockets.remove()
        lock.release()
