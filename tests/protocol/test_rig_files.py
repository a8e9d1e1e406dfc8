import json

import numpy as np
import pytest

from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import find_sources
from covimap.protocol.formats.feed_rigs import with_rig
from covimap.protocol.formats.frame_times import frame_times

KALIBR = """%YAML:1.0
cam0:
  camera_model: pinhole
  intrinsics: [400, 401, 239.5, 179.5]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.07, 1e-4, 0]
cam1:
  T_cn_cnm1: [[1, 0, 0, -0.11], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
"""
_SECOND = {"image_prefix": "left/", "cam_from_rig_rotation": [0, 0, 1, 0], "cam_from_rig_translation": [0.5, 0, 0]}
COLMAP = json.dumps([{"cameras": [_SECOND, {"image_prefix": "right/", "ref_sensor": True}]}])


def folder_of(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"\xff\xd8\xff")
    return find_sources([root])


def fed(tmp_path, config=None, rig=True):
    sources = folder_of(tmp_path / "in", [f"{side}/{n}.jpg" for side in ("left", "right") for n in range(8, 12)])
    (tmp_path / "rig.txt").write_text(config or "")
    return with_rig(Feed(sources), rig, None, config and tmp_path / "rig.txt")


def test_the_photos_of_one_moment_are_fed_together(tmp_path):
    assert [source.name for source in fed(tmp_path).sources][2:6] == [
        "left/9.jpg",
        "right/9.jpg",
        "left/10.jpg",
        "right/10.jpg",
    ]
    with pytest.raises(UsageError, match="subfolder"):
        with_rig(Feed(find_sources([tmp_path / "in/left"])), True, None, None)


def test_without_a_rig_only_folders_of_the_same_names_are_cameras(tmp_path):
    assert {(slot.sensor.name, slot.sensor.rig) for slot in fed(tmp_path, rig=False).slots.values()} == {
        ("left", ""),
        ("right", ""),
    }
    days = folder_of(tmp_path / "days", [f"day{n // 5}/{n}.jpg" for n in range(10)])
    assert not with_rig(Feed(days), False, None, None).slots


def test_kalibrs_chain_is_matched_by_order_and_its_pixels_begin_at_zero(tmp_path):
    feed = fed(tmp_path, KALIBR)
    (left, _), (_, hints) = map(feed.camera_of, feed.sources[:2])
    assert left.params == (400, 401, 240, 180, -0.2, 0.07, 1e-4, 0)
    assert hints.sensor.given_pose()[:, 3].tolist() == [-0.11, 0, 0]


def test_colmaps_reference_camera_comes_first(tmp_path):
    sensors = {slot.sensor.name: slot.sensor for slot in fed(tmp_path, COLMAP).slots.values()}
    assert sensors["right"].number == 0
    np.testing.assert_allclose(sensors["left"].given_pose(), [[-1, 0, 0, 0.5], [0, 1, 0, 0], [0, 0, -1, 0]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (COLMAP[:50], "cut short"),
        (COLMAP.replace("left", "rear"), "no camera for left"),
        (KALIBR.replace("[1, 0, 0,", "[2, 0, 0,"), "cam1 is no rotation"),
        (KALIBR.replace("T_cn_cnm1", "T"), "T_cn_cnm1"),
        (KALIBR.replace("pinhole", "omni"), "omni"),
        ("just words", "neither"),
    ],
)
def test_a_bad_configuration_is_named_with_the_cause(text, cause, tmp_path):
    with pytest.raises(CovimapError, match=rf"rig\.txt.*{cause}"):
        fed(tmp_path, text)


@pytest.mark.parametrize(
    ("names", "listed", "times"),
    [
        (["1403715273262142976.png", "1403715273312143104.png"], None, [1403715273.262143, 1403715273.312143]),
        (["1305031102.175304.png", "1305031102.211214.png"], None, [1305031102.175304, 1305031102.211214]),
        (["20240101120000.jpg", "20240101120001.jpg"], None, None),
        (["0.png", "1.png"], "0.000000e+00\r\n1.037359e-01\r\n\r\n", [0, 0.1037359]),
        (["0.png", "1.png"], "# name time exposure\n0 5.5 10\n1 5.6 10\n", [5.5, 5.6]),
        (["0.png", "1.png"], "1970-01-01 00:00:02.5\n1970-01-01 00:00:03.123456789\n", [2.5, 3.123456]),
        (["0.png", "1.png"], "1\n2\n3\n", None),
    ],
)
def test_times_come_from_a_list_or_from_the_names(names, listed, times, tmp_path):
    files = folder_of(tmp_path / "frames", names)
    if listed:
        (tmp_path / "times.txt").write_text(listed)
    assert frame_times(files) == (times and pytest.approx(times, abs=1e-6, rel=0))


def test_times_that_do_not_rise_are_an_error(tmp_path):
    (tmp_path / "times.txt").write_text("2\n1\n")
    with pytest.raises(CovimapError, match=r"times\.txt.*do not rise"):
        frame_times(folder_of(tmp_path, ["0.png", "1.png"]))
