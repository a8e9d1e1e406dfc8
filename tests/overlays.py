"""Things that move with the camera, drawn into rendered pictures."""

import cv2
import numpy as np

from covimap.nodes.sfm.matching.descriptors import match
from covimap.tools.synthetic.paths import look_at
from covimap.tools.synthetic.rendered import Town


def stamped(rgb, number):
    rgb = rgb.copy()
    for row, words in enumerate([f"2031-07-09 08:{number * 7 % 60:02d}", "Site 4B, Quay Rd"]):
        for shade, width in ((0, 4), (255, 2)):
            cv2.putText(rgb, words, (10, 310 + 30 * row), cv2.FONT_HERSHEY_SIMPLEX, 0.8, (shade,) * 3, width)
    return rgb


def in_stamp(xy):
    return (xy[:, 0] < 230) & (xy[:, 1] > 290) & (xy[:, 1] < 345)


def in_place(first, second):
    """How many features of two images match at one spot."""
    here, there = match(first.descriptors, second.descriptors, 0.8)[0].T
    return np.count_nonzero(np.linalg.norm(first.keypoints.xy[here] - second.keypoints.xy[there], axis=1) < 1)


def wallpaper():
    """The ground of another town."""
    return Town(5, 480, 360).render(look_at(np.array([0.1, -11.0, 0.5]), np.zeros(3)))


def pasted(rgb, patch, left, top):
    rgb = rgb.copy()
    rgb[top : top + patch.shape[0], left : left + patch.shape[1]] = patch
    return rgb


def before_a_wall(rgb, wall):
    """With the wall in place of the sky, whose colour is the first pixel's."""
    return np.where((rgb == rgb[0, 0]).all(axis=2, keepdims=True), wall, rgb)
