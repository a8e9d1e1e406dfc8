"""The images of a ROS bag's topic, read like a `Video`."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.nodes.video.decoding import DecodedFrame
from covimap.protocol.cameras import FISHEYE, Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.bags import CAMERA_INFO, COMPRESSED, open_bag
from covimap.protocol.messages import VideoSource

_ENCODINGS: dict[str, tuple[int, int | None]] = {  # bytes a pixel, and the conversion to RGB
    **dict.fromkeys(("mono8", "8UC1"), (1, None)),
    **dict.fromkeys(("bgr8", "8UC3"), (3, cv2.COLOR_BGR2RGB)),
    **dict.fromkeys(("yuv422", "uyvy"), (2, cv2.COLOR_YUV2RGB_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, cv2.COLOR_YUV2RGB_YUY2)),
    "rgb8": (3, None),
    "rgba8": (4, cv2.COLOR_RGBA2RGB),
    "bgra8": (4, cv2.COLOR_BGRA2RGB),
    "mono16": (2, None),
    "bayer_rggb8": (1, cv2.COLOR_BayerRGGB2RGB),
    "bayer_bggr8": (1, cv2.COLOR_BayerBGGR2RGB),
    "bayer_gbrg8": (1, cv2.COLOR_BayerGBRG2RGB),
    "bayer_grbg8": (1, cv2.COLOR_BayerGRBG2RGB),
}
_MODELS = {"plumb_bob": "OPENCV", "rational_polynomial": "FULL_OPENCV", "equidistant": FISHEYE, "fisheye": FISHEYE}


class BagFrames:
    """A frame's time is that of its header or, if that is zero, the time at which it was recorded."""

    live = buffered = False
    tls_warning = ""

    def __init__(self, source: VideoSource) -> None:
        self.damage, self._path, self._topic = "", os.fsdecode(source.location), source.topic
        with open_bag(self._path) as reader:
            self.length = sum(c.msgcount for c in reader.connections if c.topic == self._topic)
            self._camera = _camera(reader, self._topic)

    def stop(self) -> None:
        pass

    def close(self) -> None:
        pass

    def pictures(self) -> Iterator[DecodedFrame]:
        last: DecodedFrame | None = None
        try:
            with open_bag(self._path) as reader:
                for connection, recorded, data in reader.messages(
                    [c for c in reader.connections if c.topic == self._topic]
                ):
                    message = reader.deserialize(data, connection.msgtype)
                    time = message.header.stamp.sec + message.header.stamp.nanosec / 1e9 or recorded / 1e9
                    try:
                        pixels = (
                            Picture(bytes(message.data)).pixels() if connection.msgtype == COMPRESSED else _raw(message)
                        )
                        if last and (time <= last.time or pixels.shape[1::-1] != last.size):
                            raise CovimapError("it is out of order, or of another size")
                    except CovimapError as error:
                        self.damage = f"the image at {time:.6f} s was left out: {error}"
                        continue
                    yield (last := replace(DecodedFrame.of_pixels(pixels, time), calibration=self._camera))
        except CovimapError as error:
            self.damage = str(error)


def _raw(message: Any) -> np.ndarray:
    if message.encoding not in _ENCODINGS:
        raise CovimapError(f"its encoding {message.encoding} is none of {', '.join(_ENCODINGS)}")
    depth, conversion = _ENCODINGS[message.encoding]
    if not 0 < len(message.data) == message.height * message.step or message.step < depth * message.width:
        raise CovimapError("its data does not fit its size")
    rows = np.asarray(message.data, np.uint8).reshape(message.height, message.step)
    pixels = np.ascontiguousarray(rows[:, : depth * message.width]).reshape(message.height, message.width, depth)
    if message.encoding == "mono16":  # of which a sensor may use only the lower bits
        values = pixels.view(">u2" if message.is_bigendian else "<u2")
        return (values >> max(int(values.max()).bit_length() - 8, 0)).astype(np.uint8)
    return pixels if conversion is None else cv2.cvtColor(pixels, conversion)


def _camera(reader: Any, topic: str) -> Camera | None:
    """Return the calibration of the `camera_info` beside an image topic, if there is one that we can model."""
    folder, _, name = re.sub(r"/compressed$", "", topic).rpartition("/")
    beside = [c for c in reader.connections if c.msgtype == CAMERA_INFO and c.topic.rpartition("/")[0] == folder]
    for connection, _, data in reader.messages(beside) if beside else ():
        info = {key.lower(): value for key, value in vars(reader.deserialize(data, connection.msgtype)).items()}
        rectified = "rect" in name
        matrix = np.reshape(info["p" if rectified else "k"], (3, -1))
        terms, model = [] if rectified else list(info["d"]), _MODELS.get(info["distortion_model"], "")
        if model == "OPENCV":
            model, terms = ("FULL_OPENCV", [*terms, 0, 0, 0]) if any(terms[4:]) else (model, terms[:4])
        if (model != FISHEYE and not any(terms)) or rectified:
            model, terms = "PINHOLE", []
        with suppress(ValueError):  # an uncalibrated camera publishes zeros
            if max(info["binning_x"], info["binning_y"]) <= 1:  # and ROS's first pixel is at 0
                return Camera(model, tuple(map(float, (*matrix.diagonal()[:2], *matrix[:2, 2] + 0.5, *terms))))
        break
    return None
