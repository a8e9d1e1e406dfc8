"""Interlaced and 360 videos."""

import os

import av
import cv2
import numpy as np
import pytest

from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.sfm.tracking.tracker import Tracker
from covimap.nodes.video.decoding import Video
from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import Lens, VideoSource
from tests.panoramas import SIZE, panorama, tag_as_sphere, walk
from tests.support import write_video


def first_frame(path):
    return next(Video(VideoSource("file", os.fsencode(path), "clip"), timeout_s=2).pictures())


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_an_interlaced_frame_shows_its_earlier_instant(tmp_path, order):
    earlier = cv2.GaussianBlur(np.random.default_rng(0).normal(128, 200, (96, 128)), (0, 0), 2.5).astype(np.uint8)
    woven, rows = earlier.copy(), slice(order == "tff", None, 2)
    woven[rows] = np.roll(earlier, 9, axis=1)[rows]
    with av.open(str(tmp_path / "a.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate=25, options={"crf": "4", "x264-params": f"{order}=1"})
        stream.width, stream.height, stream.codec_context.field_order = 128, 96, {"tff": 2, "bff": 3}[order]
        frame = av.VideoFrame.from_ndarray(np.dstack([woven] * 3), format="rgb24").reformat(format="yuv420p")
        (graph := av.filter.Graph()).link_nodes(
            graph.add_buffer(width=128, height=96, format="yuv420p", time_base=1),
            graph.add("setfield", order),
            graph.add("buffersink"),
        ).configure()
        graph.push(frame)
        container.mux(stream.encode(graph.pull()) + stream.encode())
    picture = first_frame(tmp_path / "a.mp4")
    assert np.abs(picture.convert((128, 96), False)[..., 1].astype(int) - earlier).mean() < 2
    half = cv2.resize(earlier, (64, 48), interpolation=cv2.INTER_AREA)
    assert np.abs(picture.convert((64, 48), True).astype(int) - half).mean() < 2


def test_spherical_metadata_names_the_camera(tmp_path):
    write_video(path := tmp_path / "a.mp4", [np.zeros((90, 160, 3), np.uint8)] * 2)
    assert first_frame(path).camera(None) is None
    plain, given = path.read_bytes(), Camera("RADIAL", ())
    tag_as_sphere(path)
    assert first_frame(path).camera(None) == Camera("EQUIRECTANGULAR", ())
    assert first_frame(path).camera(given) == given
    path.write_bytes(plain)
    tag_as_sphere(path, "<GSpherical:StereoMode>top-bottom</GSpherical:StereoMode>")
    with pytest.raises(CovimapError, match="stereoscopic"):
        first_frame(path).camera(None)


def test_a_panoramas_tracks_are_kept_all_round():
    greys = [cv2.cvtColor(panorama(pose), cv2.COLOR_RGB2GRAY) for pose in walk(5, 0.08)]

    def kept(intrinsics):
        tracker = Tracker(TrackingOptions(describe_motion=1, describe_parallax=1), intrinsics=intrinsics)
        views = [view for grey in greys for view in tracker.add(grey, None)] + list(tracker.finish())
        return np.isin(views[-2].ids, views[-1].ids).mean()

    assert kept(None) + 0.05 < min(kept(Lens(*SIZE)), kept(Lens.of(*SIZE, Camera("EQUIRECTANGULAR", ()))))
