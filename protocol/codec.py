"""msgpack encoding of typed values. An array is `[dtype, shape, raw bytes]`."""

from functools import cache
from typing import Any

import msgspec
import numpy as np

from covimap.protocol.errors import BadMessageError

PROTOCOL_VERSION = 1
_DTYPES = frozenset({"|b1", "|u1", "|i1", "<u2", "<i4", "<i8", "<f2", "<f4", "<f8"})


def _from_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.str in _DTYPES:
        return value.dtype.str, value.shape, np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    raise NotImplementedError(f"cannot encode {value!r}")


def _to_array(_kind: type, value: Any) -> np.ndarray:
    dtype, shape, data = value
    if dtype not in _DTYPES or min(shape, default=0) < 0:
        raise ValueError(f"no array has type {dtype!r} and shape {shape!r}")
    # The copy is aligned and writable, and outlives the buffer of a transaction.
    return np.frombuffer(data, dtype).reshape(shape).copy()


_encoder = msgspec.msgpack.Encoder(enc_hook=_from_array)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder:
    return msgspec.msgpack.Decoder(kind, dec_hook=_to_array)


def pack(value: object) -> bytes:
    return _encoder.encode(value)


def unpack(data: bytes | memoryview | msgspec.Raw, kind: Any) -> Any:
    """Decode a value of type `kind`. Raise BadMessageError if `data` does not hold one."""
    try:
        return _decoder(kind).decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, OverflowError, RecursionError) as error:
        raise BadMessageError(f"malformed message: {error}") from None


def pack_message(message: object) -> bytes:
    """Encode a message as it goes over a socket: `[version, body]`."""
    return pack((PROTOCOL_VERSION, message))


def unpack_message(data: bytes | memoryview, kind: Any) -> Any:
    version, body = unpack(data, tuple[int, msgspec.Raw])
    if version != PROTOCOL_VERSION:
        raise BadMessageError(f"message of protocol version {version}; this covimap speaks {PROTOCOL_VERSION}")
    return unpack(body, kind)
