"""Videos and tracks that go north from 48 N, 11 E at 0.00001 degrees a second."""

from datetime import datetime, timedelta
from fractions import Fraction

import av
import numpy as np

MINI = "F/2.8, SS 200, ISO 100, EV 0, GPS (11.000000, {lat:.6f}, 19), D 2.80m, H 3.50m, H.S 1.10m/s, V.S 0.00m/s"
KEYED = (
    '<font size="28">FrameCnt: 1\n[iso: 100] [latitude: {lat:.6f}] [longitude: 11.000000] [rel_alt: 3.0 abs_alt: 503.5]'
)


def gpx(start, seconds, step_s=1):
    points = (
        f'<trkpt lat="{48 + 1e-5 * t:.7f}" lon="11"><ele>500</ele>'
        f"<time>{(datetime.fromisoformat(start) + timedelta(seconds=t)).isoformat()}Z</time><hdop>1.5</hdop></trkpt>\n"
        for t in range(0, seconds + 1, step_s)
    )
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>\n'
    return head + "".join(points) + "</trkseg></trk></gpx>"


def srt(form=KEYED, seconds=3):
    cues = (
        f"00:00:{t:02d},000 --> 00:00:{t + 1:02d},000\n{form.format(lat=48 + 1e-5 * t)}" for t in range(seconds + 1)
    )
    return "".join(f"{number}\n{cue}\n\n" for number, cue in enumerate(cues, 1))


def write_clip(path, subtitles="", **tags):
    """Three seconds of one pattern, at ten frames a second."""
    pattern = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8).repeat(8, 0).repeat(8, 1)
    with av.open(str(path), "w", container_options={"movflags": "use_metadata_tags"}) as container:
        container.metadata.update(tags)
        stream = container.add_stream("mpeg4", rate=10, width=320, height=240)
        if subtitles:
            captions = container.add_mux_stream("mov_text" if path.suffix == ".mp4" else "subrip")
            captions.time_base = Fraction(1, 1000)
        for _ in range(30):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pattern, format="rgb24")))
        container.mux(stream.encode())
        for second in range(3 if subtitles else 0):
            text = subtitles.format(lat=48 + 1e-5 * second).encode()
            packet = av.Packet(len(text).to_bytes(2) + text if path.suffix == ".mp4" else text)
            packet.stream, packet.time_base, packet.duration = captions, Fraction(1, 1000), 1000
            packet.pts = packet.dts = 1000 * second
            container.mux(packet)
    return path
