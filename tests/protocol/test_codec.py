from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from covimap.protocol.codec import pack, pack_message, unpack, unpack_message
from covimap.protocol.errors import BadMessageError
from covimap.protocol.messages import AddFrames, Frame, Message, Submit, ToNode

quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@quick
@given(arrays(st.sampled_from(["u1", "<u2", "<i4", "<f4", "<f8"]), array_shapes(min_side=0)))
def test_arrays_come_back_equal_and_writable(array):
    back = unpack(pack(array.T), np.ndarray)
    np.testing.assert_array_equal(back, array.T, strict=True)
    assert back.flags.writeable


def test_an_array_travels_as_its_raw_bytes():
    array = np.arange(1000, dtype="<f4")
    assert array.tobytes() in pack(array)
    assert len(pack(array)) < array.nbytes + 20


@pytest.mark.parametrize("array", [("O", [1], bytes(8)), ("<f4", [3], bytes(8)), ("<f4", [-1], bytes(8)), 7])
def test_a_malformed_array_is_refused(array):
    with pytest.raises(BadMessageError):
        unpack(pack(array), np.ndarray)


def test_another_version_is_named():
    with pytest.raises(BadMessageError, match="protocol version 2"):
        unpack_message(pack((2, Submit(1, "a.jpg", b""))), ToNode)


@quick
@given(st.lists(st.tuples(st.integers(0), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_message_is_decoded_or_refused(edits):
    frame = Frame(1, 0.1, 5.0, np.arange(2, dtype="<i4"), np.zeros((2, 2), "<f4"), 1.0)
    data = bytearray(pack_message(AddFrames(1, 1, [frame], {1: b"jpeg"})))
    for position, value in edits:
        data[position % len(data)] = value
    with suppress(BadMessageError):
        assert isinstance(unpack_message(bytes(data), ToNode), Message)
