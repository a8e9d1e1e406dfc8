import numpy as np
import pytest

from covimap.nodes.sfm.mapping.streams.diagnosis import main_obstacle
from tests.nodes.sfm.geometry.truth import pose_at
from tests.nodes.sfm.mapping.sites import Site


@pytest.mark.parametrize(
    ("obstacles", "expected"),
    [
        ([], "few_features"),
        (["no_matches"] * 2, "no_parallax"),  # a camera at rest has no more frames described
        (["no_matches", "few_features", "few_features"], "few_features"),
        (["weak_pair", "weak_pair", "no_parallax"], "no_parallax"),
    ],
)
def test_a_stream_without_poses_is_told_what_it_lacks(obstacles, expected):
    scene = Site.street(3).mapper().scene
    for image, obstacle in enumerate(obstacles):
        scene.set_obstacle(image, obstacle)
    assert main_obstacle(scene, np.arange(len(obstacles)), np.arange(0)) == expected


@pytest.mark.parametrize(
    ("step", "turn", "expected"), [(1.0, 0, ""), (0.2, 0, "no_parallax"), (1.0, 0.6, "no_parallax"), (3.0, 1.5, "")]
)
def test_a_stream_with_poses_lacks_parallax_if_it_stands_or_turns_on_the_spot(step, turn, expected):
    path = [pose_at([step * n, 0, 0], [0, 0, turn * n]) for n in range(4)]
    scene = Site.of_groups({(0, 1, 2, 3): 50}, path=path).mapped().scene
    assert main_obstacle(scene, np.arange(4), np.arange(4)) == expected


def test_a_stream_that_moves_is_told_the_most_common_obstacle_of_its_other_frames():
    scene = Site.street(6).mapped(range(3)).scene
    for image, obstacle in ((3, "no_parallax"), (4, "no_pose"), (5, "no_pose")):
        scene.set_obstacle(image, obstacle)
    assert main_obstacle(scene, np.arange(6), np.arange(3)) == "no_pose"
