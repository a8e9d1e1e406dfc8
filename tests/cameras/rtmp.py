"""RTMP: the plain handshake, the three commands of a player, and then the tags of an FLV file as messages."""

import struct

from tests.cameras.server import Server, receive

HANDSHAKE = 1536
FLV_HEADER, TAG_HEADER, TAG_TRAILER = 13, 11, 4
CHUNK_SIZE, COMMAND = 1, 20
NULL = b"\5"


class Rtmp(Server):
    scheme, path = "rtmp", "/live/town"

    def serve(self, peer):
        hello = receive(peer, 1 + HANDSHAKE)
        peer.sendall(b"\3" + bytes(HANDSHAKE) + hello[1:])
        receive(peer, HANDSHAKE)
        _send(peer, CHUNK_SIZE, (1 << 23).to_bytes(4))
        _send(peer, COMMAND, _text("_result") + _await(peer, "connect") + NULL + NULL)
        _send(peer, COMMAND, _text("_result") + _await(peer, "createStream") + NULL + _number(1))
        _await(peer, "play")
        status = b"\3" + _text("code")[1:] + _text("NetStream.Play.Start") + b"\0\0\x09"
        _send(peer, COMMAND, _text("onStatus") + _number(0) + NULL + status)
        for tags in self.muxed("flv"):
            start = FLV_HEADER if tags.startswith(b"FLV") else 0
            while start < len(tags):
                end = start + TAG_HEADER + int.from_bytes(tags[start + 1 : start + 4])
                _send(peer, tags[start], tags[start + TAG_HEADER : end], tags[start + 4 : start + 7])
                start = end + TAG_TRAILER


def _await(peer, command):
    """Returns the number that its answer must repeat."""
    heard = b""
    while not heard.endswith(_text(command)):
        heard += receive(peer, 1)
    return receive(peer, len(_number(0)))


def _send(peer, kind, body, stamp=bytes(3)):
    peer.sendall(b"\3" + stamp + len(body).to_bytes(3) + struct.pack("<BI", kind, 1) + body)


def _text(text):
    return struct.pack(">BH", 2, len(text)) + text.encode()


def _number(value):
    return struct.pack(">Bd", 0, value)
