"""Whatever comes over a socket, a node answers and lives on, and its tables stay sound."""

import random

import msgspec
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from msgspec.structs import replace

from covimap.nodes.ingest.node import IngestNode
from covimap.nodes.stored.upkeep.checking import check_map
from covimap.protocol import bus
from covimap.protocol import messages as m
from covimap.protocol.bus import Caller, endpoint
from covimap.protocol.codec import pack, pack_message
from covimap.protocol.control import Control, ControlPoint, Distance, Mark
from covimap.protocol.errors import BadMessageError
from covimap.protocol.validation import check_message, check_result
from tests.support import crash, until

FRAME = m.Frame(500, 0.1, 5.0, np.arange(3, dtype="<i4"), np.ones((3, 2), "<f4"), 1.0)
FEATURES = m.Features(m.Keypoints(FRAME.xy, np.ones(3, "<f4"), np.zeros((3, 3), "u1")), np.zeros((3, 128), "u1"))
OPTIONS = msgspec.Raw(pack(None))
PING = m.AwaitBarrier(12345, [], 0)


@pytest.fixture
def ask(stored, sockets):
    """Sends raw frames to an ingest node, and returns its replies."""
    node, caller = IngestNode(stored, sockets), Caller(endpoint(sockets, "ingest"), m.ToClient | m.Records)

    def ask(*frames):
        caller.socket.send_multipart(frames)
        caller.send(PING)
        replies = []
        while m.Acknowledged(PING.ticket) not in replies:
            until(lambda: node.poller.poll(100), timeout_s=20)
            node.turn()
            while reply := caller.receive(0 if m.Acknowledged(PING.ticket) in replies else 0.05):
                replies.append(reply)
        return [reply for reply in replies if reply != m.Acknowledged(PING.ticket)]

    yield ask
    caller.close()
    crash(node)


def frames(**fields):
    return m.AddFrames(7, 1, [replace(FRAME, **fields)])


FLAWED = [
    frames(index=-1),
    frames(index=2**64 - 1),
    frames(time=np.nan),
    frames(captured=np.inf),
    frames(noise=0.0),
    frames(noise=np.nan),
    frames(tracks=np.zeros(3, "<i4")),
    frames(tracks=np.array([-1, 0, 1], "<i4")),
    frames(tracks=np.arange(3, dtype="<i8")),
    frames(tracks=np.array(3, "<i4")),
    frames(xy=np.ones((3, 3), "<f4")),
    frames(xy=np.full((3, 2), np.nan, "<f4")),
    m.AddFrames(7, 1, [], shed_to=2**64 - 1),
    m.AddFrames(7, 99, [FRAME]),
    m.Remove(7, -1),
    m.SetControl(7, Control([ControlPoint("a", [], (91.0, 0.0, None))])),
    m.SetControl(7, Control([ControlPoint("a", [Mark("a.jpg", np.nan, 1)])])),
    m.SetControl(7, Control([ControlPoint("a", [])], [Distance("a", "b", 1.0)])),
    m.RemoveStream(7, 2**64 - 1),
    m.OpenStream(7, "key", "name", 10**9, 100, False),
    m.NoteStream(7, 1, True, "w" * 10**6),
    m.Reject(7, "name", "c" * 10**6),
    m.AwaitBarrier(7, [-1], 1),
    m.Pull({0: -5}, {}, 64),
    m.Pull({}, {}, 10**9),
]


def test_well_typed_messages_with_bad_contents_are_refused(ask, stored):
    for message in FLAWED:
        (reply,) = ask(pack_message(message))
        assert reply == m.Refused(getattr(message, "ticket", 0), reply.cause), message
    assert "2 frames" in ask(b"", pack_message(frames()))[0].cause
    assert ask(pack_message(frames())) == [m.Acknowledged(7)]
    assert check_map(stored) == []


numbers = st.integers(-2, 30) | st.sampled_from([2**31, 2**53, 2**63 - 1, 2**64 - 1, -(2**63)])
texts, truths = st.text(max_size=12), st.booleans()
any_array = arrays(st.sampled_from(["u1", "<i4", "<f4"]), array_shapes(min_dims=0, min_side=0, max_side=3))
any_frame = st.builds(
    m.Frame, numbers, st.floats(), st.just(5.0), st.just(FRAME.tracks) | any_array, st.just(FRAME.xy), st.just(1.0)
)
lanes = st.dictionaries(numbers, numbers, max_size=2)
requests = st.one_of(
    st.builds(m.Submit, numbers, texts, st.binary(max_size=20)),
    st.builds(m.Reject, numbers, texts, texts, numbers),
    st.builds(m.Remove, numbers, numbers),
    st.builds(m.RemoveStream, numbers, numbers),
    st.builds(m.EndFeed, numbers, truths),
    st.builds(m.OpenStream, numbers, texts, texts, numbers | st.just(64), st.just(64), truths),
    st.builds(m.AddFrames, numbers, numbers, st.lists(any_frame, max_size=3), st.just({25: b"\xff\xd8\xff\xd9"})),
    st.builds(m.NoteStream, numbers, numbers, truths, texts),
    st.builds(m.Pull, lanes, lanes, numbers),
)


def test_any_requests_leave_ingest_alive_and_the_map_sound(ask, stored):
    @settings(max_examples=300, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    @given(requests)
    def send(request):
        assert ask(pack_message(request)) or isinstance(request, m.Pull)

    send()
    assert check_map(stored) == []


def test_random_damage_to_a_message_leaves_ingest_alive_and_the_map_sound(ask, stored):
    chance = random.Random(0)
    whole = [pack_message(message) for message in (frames(), m.Pull({0: 1}, {0: 1}, 8), m.Reject(7, "a.jpg", "why"))]
    refused = 0
    for _ in range(300):
        data = bytearray(chance.choice(whole))
        at = chance.randrange(len(data))
        data[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        refused += any(isinstance(reply, m.Refused) for reply in ask(bytes(data)))
    assert 150 < refused < 300
    assert check_map(stored) == []


def test_an_oversized_message_fails_at_its_sender_and_does_not_reach_the_node(sockets, monkeypatch):
    monkeypatch.setattr(bus, "_MAX_MESSAGE_BYTES", 10_000)
    server, large = bus.Server(endpoint(sockets, "a"), m.ToNode), m.Submit(1, "a.jpg", bytes(20_000))
    caller, received = Caller(endpoint(sockets, "a"), m.ToClient), []
    with pytest.raises(BadMessageError, match="larger than the limit"):
        caller.send(large)
    caller.socket.send(pack_message(large))
    until(lambda: caller.send(PING) or received.extend(message for _, message in server.receive()) or received, 20)
    assert received == [PING] * len(received)
    caller.close()
    server.socket.close()


@pytest.mark.parametrize("fields", [{"location": b"a\0b"}, {"location": b""}, {"fps": np.nan}, {"fps": 0.0}])
def test_a_source_that_no_tracker_could_open_is_refused(fields):
    with pytest.raises(BadMessageError):
        check_message(m.Track(1, 1, replace(m.VideoSource("file", b"a.mp4", "a.mp4"), **fields), "queued"))


def test_a_result_must_fit_its_task():
    extraction, matching = m.ExtractionTask(b"", OPTIONS), m.MatchingTask(FEATURES, FEATURES, OPTIONS)
    check_result(extraction, FEATURES)
    check_result(matching, m.Pair(np.array([[2, 0]], "<u2"), 0.1))
    keypoints = FEATURES.keypoints
    for task, result in [
        (extraction, m.NO_PAIR),
        (extraction, replace(FEATURES, descriptors=np.zeros((2, 128), "u1"))),
        (extraction, replace(FEATURES, descriptors=np.zeros((3, 128), "<f4"))),
        (extraction, replace(FEATURES, keypoints=replace(keypoints, xy=keypoints.xy * np.nan))),
        (extraction, replace(FEATURES, keypoints=replace(keypoints, noise=keypoints.noise * 0))),
        (matching, FEATURES),
        (matching, m.Pair(np.array([[3, 0]], "<u2"), 0.1)),
        (matching, m.Pair(np.zeros(2, "<u2"), 0.1)),
        (matching, m.Pair(np.zeros((1, 2), "<u2"), np.nan)),
    ]:
        with pytest.raises(BadMessageError):
            check_result(task, result)
