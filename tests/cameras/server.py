"""What the cameras on loopback share: a film that goes round and round, and the faults that a test can switch on."""

import itertools
import socket
import ssl
import threading
import time
from contextlib import suppress
from fractions import Fraction

import av

H264 = {"crf": "16", "preset": "ultrafast", "tune": "zerolatency", "g": "10"}


class Server:
    """Plays RGB `frames` for ever. With `takes`, each connection is cut after the next of these numbers of frames.

    `state` is "up", "stalled" (connections stay open and silent) or "down" (they are cut).
    `certificate` is a PEM file that also holds the key.
    """

    scheme = path = login = ""

    def __init__(self, frames, rate=10, takes=None, certificate=None):
        self.frames, self.rate, self.state, self.sent = frames, rate, "up", 0
        self._takes = itertools.repeat(None) if takes is None else iter(takes)
        self.closed, self.connections, self._tls = False, set(), None
        if certificate:
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self._tls.load_cert_chain(certificate)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.root = f"{self.scheme}{'s' * bool(certificate)}://{self.login}127.0.0.1:{self._listener.getsockname()[1]}"
        self.url = self.root + self.path
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.state, self.closed = "down", True
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._connect, args=self._listener.accept()[:1], daemon=True).start()

    def _connect(self, plain):
        self.connections.add(plain)
        with suppress(OSError), plain, self._tls.wrap_socket(plain, server_side=True) if self._tls else plain as peer:
            if self.answers():
                self.serve(peer)
                peer.shutdown(socket.SHUT_WR)
                while peer.recv(4096):  # closing on unread bytes would throw away what is on its way
                    pass
        self.connections.remove(plain)

    def serve(self, peer):
        raise NotImplementedError

    def answers(self):
        return self.plays()

    def plays(self):
        """Waits for the end of a stall."""
        while self.state == "stalled":
            time.sleep(0.01)
        return self.state == "up"

    def film(self):
        """One connection's frames, each when it is due."""
        for number in itertools.islice(itertools.count(), next(self._takes, 0)):
            if not self.plays():
                return
            frame = av.VideoFrame.from_ndarray(self.frames[self.sent % len(self.frames)], format="rgb24")
            frame.pts, frame.time_base = number, Fraction(1, self.rate)
            self.sent += 1
            yield frame
            time.sleep(1 / self.rate)

    def muxed(self, layout, codec="libx264", **options):
        """The film in a container, as the bytes that each frame adds."""
        written = []
        sink = type("Sink", (), {"write": staticmethod(lambda data: written.append(bytes(data)))})()
        with av.open(sink, "w", format=layout, container_options={"flush_packets": "1"} | options) as container:
            stream = container.add_stream(codec, rate=self.rate, options=H264 if codec == "libx264" else {})
            stream.height, stream.width = self.frames[0].shape[:2]
            stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
            stream.codec_context.thread_count, stream.bit_rate = 1, 20_000_000 * (codec == "mjpeg")
            for frame in self.film():
                container.mux(stream.encode(frame))
                yield b"".join(written)
                written.clear()


def read_request(peer):
    """Of HTTP or RTSP."""
    request = b""
    while not request.endswith(b"\r\n\r\n"):
        request += receive(peer, 1)
    return request.decode()


def receive(peer, count):
    data = b""
    while len(data) < count:
        if not (part := peer.recv(count - len(data))):
            raise ConnectionResetError
        data += part
    return data
