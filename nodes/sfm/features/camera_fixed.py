"""Take from an image's features those that move with its camera, as that camera's earlier images show."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.features.motion_clusters import (
    FIT_PX,
    MIN_BODY,
    Matches,
    attached_bodies,
    moved,
    near,
    neighbours,
)
from covimap.nodes.sfm.features.static_background import SWAY, Room, find_room, in_the_middle, in_the_room, surrounds
from covimap.protocol.messages import Features, Keypoints
from covimap.protocol.tables import Photo, Withheld

_LATEST = 4  # images of a camera that a new one is compared with
MARGIN = 0.015  # of the diagonal; features this near to an attached one show part of it, or its changing digits
_ROOM_PX = 5.0  # by which a backdrop may miss one homography
_CROWD, _CLOSE = 4, 0.03  # a true match has so many others within this share of the diagonal
_ALIKE = 0.9  # the cosine between two descriptors in one place
_VERY_ALIKE = 0.93  # the same, where the place is known only roughly
_MAX_RATIO = 0.8
_SAMPLE, _LARGE_SAMPLE = 400, 1200  # of the best features; the second once something has kept its place
_ROOM_SAMPLE = 700  # once a room is suspected

_Sample = tuple[np.ndarray, np.ndarray]  # positions and descriptors


class Sifted(NamedTuple):
    scene: Features
    withheld: Withheld


class _Found(NamedTuple):
    """The `rows` of a body's features, their credit, and the rows of those that lie in the `backdrop` with it."""

    rows: np.ndarray
    credit: np.ndarray
    backdrop: np.ndarray


def sift(features: Features, photo: Photo, witnesses: Sequence[Sifted], tracked: np.ndarray | None = None) -> Sifted:
    """`witnesses` are earlier images, the latest first. `tracked` (n, 2) is what a frame's tracker found attached."""
    xy, diagonal = features.keypoints.xy, float(np.hypot(photo.width, photo.height))
    credit = np.zeros(len(xy), np.uint8)
    withheld = np.zeros(len(xy), bool) if tracked is None else near(xy, tracked, MARGIN * diagonal)
    has_backdrop = False
    for age, witness in enumerate(witnesses if len(xy) else ()):
        thorough = age == 0 and (photo.frame is None or tracked is not None or bool(witness.withheld.credit.any()))
        for rows, earned, backdrop in _bodies(features, witness, withheld, diagonal, thorough=thorough):
            np.maximum.at(credit, rows, earned)
            withheld |= near(xy, xy[rows], MARGIN * diagonal)
            if age == 0:  # an older witness shares less of the object
                withheld[backdrop] = True
                has_backdrop |= len(backdrop) > 0
    if photo.frame is None and not has_backdrop:  # photos may come in any order
        withheld |= _room(features, witnesses, (photo.width, photo.height))
    keypoints, descriptors, kept = features.keypoints, features.descriptors, ~withheld
    scene = Features(Keypoints(xy[kept], keypoints.noise[kept], keypoints.colours[kept]), descriptors[kept])
    return Sifted(scene, Withheld(xy[withheld], descriptors[withheld], credit[withheld]))


def still_needed(witnesses: Sequence[Sifted], photo: Photo) -> list[int]:
    """The rows of those that the next image needs: the latest, and the last in which something was attached."""
    marked = [row for row, witness in enumerate(witnesses) if witness.withheld.credit.any()]
    latest = _LATEST if marked or photo.frame is None else 1  # a tracker has seen what lies between frames
    return sorted({*range(len(witnesses))[:latest], *marked[:1]})


def _bodies(
    features: Features, witness: Sifted, settled: np.ndarray, diagonal: float, *, thorough: bool
) -> Iterator[_Found]:
    """Unless `thorough`, none if few but the `settled` have kept their place."""
    (scene, withheld), pixel = witness, float(features.keypoints.noise.min())
    xy, descriptors, noise = features.keypoints.xy / pixel, features.descriptors, features.keypoints.noise / pixel
    old_xy, old_descriptors = _pooled(witness)
    old_xy = old_xy / pixel
    old_credit = np.pad(withheld.credit, (0, len(scene.descriptors)))
    known = old_credit > 0

    rows, old_rows = _alike_in_place(xy, descriptors, old_xy, old_descriptors, 2 * FIT_PX)
    exact = np.abs(xy[rows] - old_xy[old_rows]).max(axis=1) < FIT_PX / 2 * noise[rows]
    if not thorough and np.count_nonzero(exact & ~settled[rows]) < MIN_BODY:
        return
    count = _LARGE_SAMPLE if exact.sum() >= 4 * MIN_BODY or known.any() else _SAMPLE
    others, old = np.delete(np.arange(len(xy)), rows)[:count], np.delete(np.arange(len(old_xy)), old_rows)
    kept = old >= len(withheld.xy)
    old_others = np.concatenate([old[group][:count] for group in (known[old], ~known[old] & ~kept, kept)])
    here, there = _alike_anywhere(descriptors[others], old_descriptors[old_others])
    rows, old_rows = np.concatenate([rows, others[here]]), np.concatenate([old_rows, old_others[there]])
    once = np.unique(xy[rows], axis=0, return_index=True)[1]  # a feature with two orientations is described twice
    rows, old_rows = rows[once], old_rows[once]

    matches = Matches(old_xy[old_rows], xy[rows], noise[rows], old_credit[old_rows])
    for body in attached_bodies(matches, xy, diagonal / pixel):
        members, expected = body.credit > 0, moved(old_xy, body.motion)
        alike = _alike_in_place(xy, descriptors, expected, old_descriptors, 2 * FIT_PX)[0]  # beyond the sample
        more = alike[near(xy[alike], matches.after[members], MARGIN * diagonal / pixel)]
        backdrop = _backdrop(xy, matches, body.credit, diagonal / pixel)
        yield _Found(np.concatenate([rows[members], more]), np.pad(body.credit[members], (0, len(more))), backdrop)


def _room(features: Features, witnesses: Sequence[Sifted], size: tuple[int, int]) -> np.ndarray:
    """Which features lie in a room that two witnesses or more show round other sides of the object."""
    xy, descriptors = features.keypoints.xy, features.descriptors
    nothing, known = np.zeros(len(xy), bool), any(surrounds(witness.withheld.xy, size) for witness in witnesses)
    if len(witnesses) < 2:
        return nothing
    if not (known or _room_between(_pooled(witnesses[0], _SAMPLE), (xy[:_SAMPLE], descriptors[:_SAMPLE]), size)):
        return nothing
    sample = xy[:_ROOM_SAMPLE], descriptors[:_ROOM_SAMPLE]
    found = [(w, room) for w in witnesses if (room := _room_between(_pooled(w, _ROOM_SAMPLE), sample, size))]
    # Someone who steps before a camera at rest changes its middle too, but the witnesses then agree with each other.
    samples = (_pooled(witness, _ROOM_SAMPLE) for witness, _ in found)
    if len(found) < 2 or not (known or any(_room_between(*pair, size) for pair in pairwise(samples))):
        return nothing
    outer, radius, alike = np.flatnonzero(~in_the_middle(xy, size)), SWAY * float(np.hypot(*size)), []
    for witness, room in found:
        old_xy, old_descriptors = _pooled(witness)
        expected = moved(old_xy, room.motion)
        rows, _ = _alike_in_place(xy[outer], descriptors[outer], expected, old_descriptors, radius, _VERY_ALIKE)
        alike.append(xy[outer[rows]])
    return in_the_room(xy, np.concatenate([room.matched for _, room in found]), np.concatenate(alike), size)


def _room_between(before: _Sample, after: _Sample, size: tuple[int, int]) -> Room | None:
    (old_xy, old_descriptors), (xy, descriptors) = before, after
    here, there = _alike_anywhere(descriptors, old_descriptors)
    return find_room(old_xy[there], xy[here], xy, size)


def _pooled(witness: Sifted, count: int | None = None) -> _Sample:
    """The best `count` of its withheld features, and then as many of the others."""
    scene, withheld = witness
    xy = np.concatenate([withheld.xy[:count], scene.keypoints.xy[:count]])
    return xy, np.concatenate([withheld.descriptors[:count], scene.descriptors[:count]])


def _backdrop(xy: np.ndarray, matches: Matches, credit: np.ndarray, diagonal: float) -> np.ndarray:
    """If a body lies round an object, the rows of the features that are much nearer to the body than to the object.

    A room is blurred, and has depth that shows when the camera is held by hand, so few of its features are members.
    """
    nothing, after = np.zeros(0, int), matches.after
    room = members = credit > 0
    for _ in range(3):
        warp, _ = cv2.findHomography(matches.before[room], after[room])
        if warp is None:
            return nothing
        misfit = np.linalg.norm(cv2.perspectiveTransform(matches.before[None], warp)[0] - after, axis=1)
        room = members | (misfit < _ROOM_PX)
    others = after[misfit > 2 * _ROOM_PX]
    thing = others[np.bincount(neighbours(others, others, _CLOSE * diagonal)[0], minlength=len(others)) > _CROWD]
    if len(thing) < 4 * MIN_BODY or (after[members].std(axis=0) < thing.std(axis=0)).any():
        return nothing
    wall = after[credit >= np.median(credit[members])]  # parts of the object may move like the room for once
    to_room, to_thing = (cv2.batchDistance(xy, points, cv2.CV_32F, K=1)[0][:, 0] for points in (wall, thing))
    return np.flatnonzero(2 * to_room < to_thing)


def _alike_in_place(
    xy: np.ndarray,
    descriptors: np.ndarray,
    old_xy: np.ndarray,
    old_descriptors: np.ndarray,
    radius: float,
    least: float = _ALIKE,
) -> tuple[np.ndarray, np.ndarray]:
    rows, old_rows = neighbours(xy, old_xy, radius)
    alike = np.einsum("ij,ij->i", _unit(descriptors[rows]), _unit(old_descriptors[old_rows])) > least
    return rows[alike], old_rows[alike]


def _alike_anywhere(descriptors: np.ndarray, old_descriptors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the ratio test and the mutual check."""
    if min(len(descriptors), len(old_descriptors)) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    cosines, rows = _unit(descriptors) @ _unit(old_descriptors).T, np.arange(len(descriptors))
    nearest = cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    mutual = best >= cosines.max(axis=0)[nearest]
    cosines[rows, nearest] = -1
    passed = mutual & (1 - best < _MAX_RATIO**2 * (1 - cosines.max(axis=1)))
    return rows[passed], nearest[passed]


def _unit(descriptors: np.ndarray) -> np.ndarray:
    rows = descriptors.astype(np.float32)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows) + 1e-6)[:, None]
