"""Cameras that speak HTTP."""

import threading
import time

from tests.cameras.server import Server, read_request


class Endless(Server):
    """A body of unknown length, in chunks."""

    scheme, path = "http", "/video"
    layout, options = "mpegts", ()

    def serve(self, peer):
        read_request(peer)
        peer.sendall(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        for data in filter(None, self.muxed(self.layout, **dict(self.options))):
            peer.sendall(b"%x\r\n%b\r\n" % (len(data), data))
        peer.sendall(b"0\r\n\r\n")


class BareH264(Endless):
    layout = "h264"


class Fragments(Endless):
    layout, options = "mp4", (("movflags", "empty_moov+frag_keyframe+default_base_moof"),)


class Mjpeg(Server):
    """As IP cameras send it: parts without end, and no chunks."""

    scheme, path = "http", "/video.cgi"

    def serve(self, peer):
        read_request(peer)
        peer.sendall(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
        for jpeg in self.muxed("mjpeg", "mjpeg"):
            peer.sendall(b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (len(jpeg), jpeg))


class Files(Server):
    """Serves `files`, bytes by path. A text in their place is where the path is redirected to."""

    scheme = "http"

    def __init__(self, files, frames=(), **options):
        self.files, self.asked = files, []
        super().__init__(frames, **options)

    def serve(self, peer):
        self.asked.append(path := read_request(peer).split()[1])
        body = self.files.get(path)
        state = "404 Not Found" if body is None else f"302 Found\r\nLocation: {body}" if type(body) is str else "200 OK"
        body = body if type(body) is bytes else b""
        peer.sendall(f"HTTP/1.1 {state}\r\nConnection: close\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body)


class Hls(Files):
    """A live playlist of the last three segments, of ten frames each. In a stall it is served, but does not grow.

    With `takes`, the playlist is closed after the first.
    """

    path = "/live.m3u8"

    def __init__(self, frames, **options):
        super().__init__({}, frames, **options)
        threading.Thread(target=self._record, daemon=True).start()
        while self.path not in self.files:
            time.sleep(0.01)

    def answers(self):
        return self.state != "down"

    def plays(self):
        while self.state != "up" and not self.closed:
            time.sleep(0.01)
        return not self.closed

    def _record(self):
        segment, count = [], 0
        for data in self.muxed("mpegts"):
            segment.append(data)
            if len(segment) == 10:
                self.files[f"/{count}.ts"], segment, count = b"".join(segment), [], count + 1
                self.files[self.path] = playlist([f"{n}.ts" for n in range(count)][-3:], max(count - 3, 0))
        self.files[self.path] += END


END = b"#EXT-X-ENDLIST\n"


def playlist(segments, first=0, tags=""):
    head = f"#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{first}\n{tags}"
    return (head + "".join(f"#EXTINF:1,\n{segment}\n" for segment in segments)).encode()
