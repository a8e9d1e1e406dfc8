"""A camera on loopback: RTSP with a password, and H.264 in RTP over the same TCP connection."""

import base64
import re
import socket
import struct
import threading
import time
from contextlib import suppress

import av

SDP = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=town\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"
SDP += "a=fmtp:96 packetization-mode=1\r\na=control:video\r\n"


class RtspServer:
    """Each connection plays the next of `takes`, lists of RGB frames, and is then cut."""

    def __init__(self, takes, rate, password):
        self._takes, self._rate = [self._encode(frames) for frames in takes], rate
        self._secret = base64.b64encode(f"admin:{password}".encode()).decode()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"rtsp://admin:{password}@127.0.0.1:{self._listener.getsockname()[1]}/live"
        threading.Thread(target=self._serve, daemon=True).start()

    @staticmethod
    def _encode(frames):
        codec = av.CodecContext.create("libx264", "w")
        codec.height, codec.width, codec.pix_fmt = *frames[0].shape[:2], "yuv420p"
        codec.options = {"crf": "16", "preset": "ultrafast", "tune": "zerolatency"}
        return [bytes(p) for rgb in frames for p in codec.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24"))]

    def _serve(self):
        with self._listener:
            for take in self._takes:
                with self._listener.accept()[0] as connection, suppress(OSError):
                    self._handshake(connection)
                    self._play(connection, take)

    def _handshake(self, connection):
        request = ""
        while not request.startswith("PLAY"):
            request = ""
            while not request.endswith("\r\n\r\n"):
                request += connection.recv(4096).decode() or "PLAY CSeq: 0\r\n\r\n"
            state, body = "200 OK", SDP if request.startswith("DESCRIBE") else ""
            headers = [re.search(r"CSeq: \d+", request)[0], "Session: 1"]
            if self._secret not in request:
                state, body, request = "401 Unauthorized", "", ""
                headers.append('WWW-Authenticate: Basic realm="camera"')
            elif request.startswith("SETUP"):
                headers.append("Transport: RTP/AVP/TCP;unicast;interleaved=0-1")
            connection.sendall(
                "\r\n".join([f"RTSP/1.0 {state}", *headers, f"Content-Length: {len(body)}", "", body]).encode()
            )

    def _play(self, connection, take):
        sequence = 0
        for number, packet in enumerate(take):
            payloads = [part for unit in re.split(b"\0?\0\0\1", packet)[1:] for part in self._fragments(unit)]
            for count, payload in enumerate(payloads, 1):
                sequence += 1
                kind = 96 | (128 if count == len(payloads) else 0)
                rtp = struct.pack(">BBHII", 0x80, kind, sequence, 1 + number * 90_000 // self._rate, 7) + payload
                connection.sendall(struct.pack(">cBH", b"$", 0, len(rtp)) + rtp)
            time.sleep(1 / self._rate)

    @staticmethod
    def _fragments(unit):
        if len(unit) <= 1400:
            return [unit]
        parts = [unit[start : start + 1400] for start in range(1, len(unit), 1400)]
        flags = [0x80] + [0] * (len(parts) - 2) + [0x40]
        return [bytes([unit[0] & 0xE0 | 28, flag | unit[0] & 0x1F]) + p for flag, p in zip(flags, parts, strict=True)]
