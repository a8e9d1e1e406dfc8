"""RTSP with a password, and H.264 in RTP over the same TCP connection."""

import base64
import re
import struct

from tests.cameras.server import Server, read_request

SDP = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=town\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"
SDP += "a=fmtp:96 packetization-mode=1\r\na=control:video\r\n"


class Rtsp(Server):
    scheme, login, path = "rtsp", "admin:hunter2@", "/live"

    def serve(self, peer):
        self._handshake(peer)
        sequence = 0
        for number, packet in enumerate(self.muxed("h264")):
            payloads = [part for unit in re.split(b"\0?\0\0\1", packet)[1:] for part in _fragments(unit)]
            for count, payload in enumerate(payloads, 1):
                sequence += 1
                kind = 96 | (128 if count == len(payloads) else 0)
                rtp = struct.pack(">BBHII", 0x80, kind, sequence, 1 + number * 90_000 // self.rate, 7) + payload
                peer.sendall(struct.pack(">cBH", b"$", 0, len(rtp)) + rtp)

    def _handshake(self, peer):
        request = ""
        while not request.startswith("PLAY"):
            request = read_request(peer)
            state, body = "200 OK", SDP if request.startswith("DESCRIBE") else ""
            headers = [re.search(r"CSeq: \d+", request)[0], "Session: 1"]
            if base64.b64encode(self.login[:-1].encode()).decode() not in request:
                state, body, request = "401 Unauthorized", "", ""
                headers.append('WWW-Authenticate: Basic realm="camera"')
            elif request.startswith("SETUP"):
                headers.append("Transport: RTP/AVP/TCP;unicast;interleaved=0-1")
            peer.sendall(
                "\r\n".join([f"RTSP/1.0 {state}", *headers, f"Content-Length: {len(body)}", "", body]).encode()
            )


def _fragments(unit):
    if len(unit) <= 1 + 1400:  # its header, and one fragment
        return [unit]
    parts = [unit[start : start + 1400] for start in range(1, len(unit), 1400)]
    flags = [0x80] + [0] * (len(parts) - 2) + [0x40]
    return [bytes([unit[0] & 0xE0 | 28, flag | unit[0] & 0x1F]) + p for flag, p in zip(flags, parts, strict=True)]
