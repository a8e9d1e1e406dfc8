"""Track and describe a video in this process, as the nodes before retrieval would."""

from collections.abc import Iterable, Sequence
from itertools import chain

import av
import cv2
import numpy as np
from msgspec.structs import replace

from covimap.launch.schema import Launch
from covimap.nodes.sfm.features.camera_fixed import SplitFeatures, references_to_keep, split_features
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.nodes.sfm.tracking.tracker import Tracker
from covimap.protocol.cameras import Camera
from covimap.protocol.messages import Features, Frame
from covimap.protocol.tables import FramePlace, Photo
from covimap.tools.bench.replay import Collected

_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 95]


def describe_video(
    pictures: Iterable[tuple[str, av.VideoFrame]], fps: float, camera: Camera | None, known: dict[str, Features]
) -> Collected:
    """Track and describe named frames. `known` caches the described ones' features, for other cuts of the video."""
    settings = Launch()
    extraction = settings.extraction
    options = replace(extraction, max_features=extraction.frame_features, megapixels=extraction.frame_megapixels)
    tracker: Tracker[tuple[str, av.VideoFrame]] = Tracker(settings.tracking)
    views = (view for named in pictures for view in tracker.add(_grey(named[1], settings.tracking.megapixels), named))
    photos: list[Photo] = []
    frames: dict[str, Frame] = {}
    previous = -1
    for index, view in enumerate(chain(views, tracker.finish())):
        name, picture = view.payload
        size = picture.width, picture.height
        scale = np.divide(size, view.grey.shape[::-1])
        xy = ((view.xy + 0.5) * scale).astype(np.float32)
        frames[name] = Frame(
            index, index / fps, 0.0, view.ids.astype(np.int32), xy, float(scale.mean()), view.camera_fixed_xy(scale)
        )
        if view.described:
            place, previous = FramePlace(STREAM, index, previous), index
            photos.append(Photo(name, "", *size, device=f"stream {STREAM}", camera=camera, frame=place))
            if name not in known:
                file = cv2.imencode(".jpg", picture.to_ndarray(format="bgr24", interpolation="AREA"), _JPEG)[1]
                known[name] = extract(file.tobytes(), options)
    features = scene_features(photos, [known[p.name] for p in photos], [frames[p.name].attached for p in photos])
    return Collected(photos, features, frames=frames)


def scene_features(
    photos: Sequence[Photo], features: Sequence[Features], tracked: Sequence[np.ndarray | None]
) -> list[Features]:
    """Return the features of one camera's images, without the camera-fixed ones and a static background."""
    witnesses: list[SplitFeatures] = []
    scenes = []
    for photo, own, points in zip(photos, features, tracked, strict=True):
        witnesses.insert(0, split_features(own, photo, witnesses, points))
        scenes.append(witnesses[0].scene)
        witnesses = [witnesses[row] for row in references_to_keep(witnesses, photo)]
    return scenes


def _grey(picture: av.VideoFrame, megapixels: float) -> np.ndarray:
    zoom = min(1.0, (megapixels * 1e6 / (picture.width * picture.height)) ** 0.5)
    width, height = round(picture.width * zoom), round(picture.height * zoom)
    return np.ascontiguousarray(picture.to_ndarray(width=width, height=height, format="gray", interpolation="AREA"))
