"""The supervisor's answers to those who ask for a source."""

from msgspec.structs import replace

from covimap.launch.trackers import Trackers
from covimap.protocol.bus import SUPERVISOR, Caller, endpoint
from covimap.protocol.messages import Acknowledged, Masking, ToClient, Track, VideoSource
from tests.support import until


def test_other_masks_for_a_source_that_is_being_read_are_refused(sockets):
    trackers, caller = Trackers(sockets, 1), Caller(endpoint(sockets, SUPERVISOR), ToClient)
    source = VideoSource("file", b"/a.mp4", "a.mp4", masking=Masking(file=b"/mount.png"))

    def answer(token, masking):
        caller.send(Track(1, token, replace(source, masking=masking), "queued"))
        return until(lambda: (trackers.serve(), caller.receive(0.01))[1], 10)

    assert answer(1, source.masking) == answer(2, source.masking) == answer(3, Masking()) == Acknowledged(1)
    assert "a.mp4: is being read without these masks" in answer(4, Masking(file=b"/other.png")).cause
    caller.close()
    trackers.server.socket.close()
