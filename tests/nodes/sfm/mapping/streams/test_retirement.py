import numpy as np
import pytest

from covimap.nodes.sfm.mapping.options import StreamOptions
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.nodes.sfm.mapping.streams.retirement import surplus
from tests.nodes.sfm.geometry.truth import cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site, Video
from tests.scenes import check_invariants


@pytest.mark.parametrize(("spare", "expected"), [(10, []), (3, [3]), (1, [3, 4, 6, 1, 2]), (0, [3, 4, 6, 7, 1, 2, 9])])
def test_the_oldest_redundant_and_unposed_frames_go_and_the_last_20_stay(spare, expected):
    video = Video(Site.street(30, step=0.1, per_metre=1), every=1)
    scene, model = video.scene, video.scene.new_model()
    for index in range(30):
        video.describe(index)
        if index not in (1, 2, 9, 25):
            scene.register(index, model, video.site.path[index])
    scene.set_keyframes([3, 4, 6, 7, *range(10, 25)], False)
    assert surplus(scene, video.pipeline.frames, STREAM, StreamOptions(spare_frames=spare)) == expected


def test_a_stream_that_stays_in_one_place_stops_growing_the_map_and_keeps_every_pose():
    path = [pose_at([1.5 * np.sin(n / 3), np.cos(n / 4), 0]) for n in range(111)]
    limits = {"streams": {"spare_frames": 4}, "keyframes": {"min_keyframes": 0}}
    video = Video(Site(path, cloud(160, (0, 14), (9, 14))), every=2, **limits).play()
    check_invariants(video.scene)
    assert len(video.retired) > 24
    assert video.scene.pairs.keys() == video.pipeline.frames.places.keys() == set(range(56)) - set(video.retired)
    assert video.pipeline.frames.anchored.keys() <= video.scene.pairs.keys()
    assert list(video.poses()) == list(range(111))
    assert video.error() < 0.02
