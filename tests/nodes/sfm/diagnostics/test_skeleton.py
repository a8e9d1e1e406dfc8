"""Thinning a large model for its covariance."""

import numpy as np

from covimap.nodes.sfm.diagnostics.skeleton import skeleton
from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations


def kept(groups, size):
    """`groups` says how many points each tuple of images sees."""
    tracks = [group for group, points in groups.items() for _ in range(points)]
    start, image = np.cumsum([0, *map(len, tracks)]), np.concatenate(tracks).astype(np.int32)
    seen = TrackObservations(start, image, np.zeros((len(image), 2)), np.ones(len(image)))
    return set(np.flatnonzero(skeleton(seen, np.ones(image.max() + 1, bool), size)).tolist())


def test_dense_parts_are_thinned_and_their_bottleneck_and_a_weak_image_stay():
    groups = {tuple(range(30)): 200, tuple(range(30, 60)): 200, (13, 34): 80, (*range(10), 60): 20}
    assert len(few := kept(groups, 1)) <= 21 and few >= {13, 34, 60}
    assert len(kept(groups, 40)) == 40


def test_a_path_is_kept_whole():
    assert len(kept({tuple(range(first, first + 5)): 60 for first in range(36)}, 10)) == 40
