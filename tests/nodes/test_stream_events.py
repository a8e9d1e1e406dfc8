import numpy as np

from covimap.nodes.mapping.stream_events import StreamEvents
from covimap.protocol.public_messages import Found, Lost
from tests.nodes.sfm.scene.operations import SIMILARITY, three_models


def test_a_correction_takes_the_old_frame_to_the_new_one_and_is_told_once():
    scene = three_models().scene
    events, seen = StreamEvents(scene), scene.points([8])
    assert list(events.note_pose(1, "eye", 0, 0.0, 8)) == [Found("eye", 0.0, 1)]
    assert not list(events.corrections())
    before = scene.arrays.xyz[seen].copy()
    scene.join_models(0, 1, SIMILARITY.inverse())
    (correction,) = events.corrections()
    matrix = np.array(correction.new_from_old)
    assert (correction.old_model, correction.model) == (1, 0)
    np.testing.assert_allclose(before @ matrix[:, :3].T + matrix[:, 3], scene.arrays.xyz[seen], atol=1e-6)
    assert not list(events.corrections())


def test_a_stream_is_lost_when_its_poses_stop_or_go_on_in_an_unrelated_model():
    events = StreamEvents(three_models().scene)
    list(events.note_pose(1, "eye", 0, 0.0, 0))
    assert [list(events.note_frame(1, time)) for time in (0.2, 0.8, 0.9)] == [[], [Lost("eye", 0.8)], []]
    assert list(events.note_pose(1, "eye", 30, 1.0, 0)) == [Found("eye", 1.0, 0)]
    assert list(events.note_pose(1, "eye", 31, 1.1, 8)) == [Lost("eye", 1.1), Found("eye", 1.1, 1)]
