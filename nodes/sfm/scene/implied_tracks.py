"""The tracks that some images' matches imply, whatever the map has made of them."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import Part, observations_of
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

MAX_IMAGES = 64  # a track's images are the bits of one word
_CELLS = 4  # per side of an image, over which the tracks are spread


def gather_tracks(
    scene: Reconstruction, images: np.ndarray, pairs: list[tuple[int, int]], per_image: int, loss_scale: float
) -> Part:
    """Return a problem in which all the sorted `images` move, with about so many tracks of the `pairs` in each."""
    a, features, known = scene.arrays, scene.features(images), set(images.tolist())
    counts = a.end[images] - a.first[images]
    row = np.repeat(np.arange(len(images), dtype=np.int32), counts)
    shift = np.zeros(len(a.first), np.int64)  # from a feature's number in the scene to its place in `features`
    shift[images] = np.cumsum(counts) - counts - a.first[images]

    pairs = sorted(filter(known.issuperset, pairs), key=lambda pair: -scene.inlier_count(*pair))
    matched = np.concatenate([ids([]), *(a.target[scene.pairs[i][j]] for i, j in pairs)])
    track = _join(row, matched + shift[a.image[matched]])

    length = np.bincount(track, minlength=len(track))[track]
    order = np.flatnonzero(length >= 2)
    shuffled = track[order] * 2654435761 % 2**32  # Knuth's multiplicative hash, which keeps distinct numbers apart
    order = order[np.argsort(shuffled - (length[order] << 32), kind="stable")]
    place = np.clip((a.xy[features[order]] / a.size[a.camera[images]][row[order]] * _CELLS).astype(int), 0, _CELLS - 1)
    cell = (row[order] * _CELLS + place[:, 0]) * _CELLS + place[:, 1]
    order = order[_spread(track[order], cell, -(-per_image // _CELLS**2))]

    start = np.append(np.flatnonzero(np.diff(track[order], prepend=-1)), len(order))
    seen = observations_of(scene, start, row[order], features[order], skewed=not known.isdisjoint(scene.rectified_for))
    cameras, camera = np.unique(a.camera[images], return_inverse=True)
    owner, xyz = np.full((len(cameras), NUM_PARAMS), FIXED), np.zeros((len(start) - 1, 3))
    problem = Problem(a.pose[images], camera, a.intrinsics[cameras], owner, xyz, seen, Gauge(len(images)), loss_scale)
    return Part(images, cameras, ids([]), problem)


@inner
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _join(row: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """Return each feature's track. Each two of `matched` join their tracks, unless both pass through one image."""
    parent, images = np.arange(len(row)), np.empty(len(row), np.int64)
    for feature in range(len(row)):
        images[feature] = 1 << np.int64(row[feature])
    for n in range(0, len(matched), 2):
        first, second = _root(parent, matched[n]), _root(parent, matched[n + 1])
        if not images[first] & images[second]:
            parent[second] = first
            images[first] |= images[second]
    for feature in range(len(row)):
        parent[feature] = _root(parent, feature)
    return parent


@kernel
def _spread(track: np.ndarray, cell: np.ndarray, quota: int) -> np.ndarray:
    """Return which observations, listed by track, have a track that falls into a cell still short of its quota."""
    filled, kept, first = np.zeros(MAX_IMAGES * _CELLS**2, np.int64), np.zeros(len(track), np.bool_), 0
    while first < len(track):
        end, wanted = first, False
        while end < len(track) and track[end] == track[first]:
            wanted |= filled[cell[end]] < quota
            end += 1
        for o in range(first, end if wanted else first):
            kept[o] = True
            filled[cell[o]] += 1
        first = end
    return kept
