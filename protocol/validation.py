"""Check the ranges and shapes of messages. A bad value that was stored would stop a node at every start."""

import math
import re
from collections.abc import Iterable

import numpy as np

from covimap.protocol import messages
from covimap.protocol.codec import unpack
from covimap.protocol.control import Control
from covimap.protocol.errors import BadMessageError
from covimap.protocol.names import safe_name
from covimap.protocol.positions import MAX_METRES, GpsTrack, Position

_MAX_NUMBER = 1 << 53
_MAX_TEXT = 65_536
_MAX_WINDOW = 4096
_MAX_SIDE_PX = 65_536
_MAX_POSITION_PX = 1e7
_MAX_TRACKS = 10_000
_MAX_FEATURES = 1 << 16  # matches are uint16
_MAX_SECONDS = 1e12
_DIGEST = re.compile("[0-9a-f]{64}")
_MIN_METRES = 1e-9


def _require(condition: object, flaw: str) -> None:
    if not condition:
        raise BadMessageError(f"malformed message: {flaw}")


def _numbers(values: Iterable[int], what: str) -> None:
    _require(all(0 <= value < _MAX_NUMBER for value in values), f"{what} is negative or too large")


def _texts(*values: str | bytes) -> None:
    _require(all(len(value) <= _MAX_TEXT for value in values), f"a text is longer than {_MAX_TEXT} characters")


def _array(array: np.ndarray, dtype: str, shape: tuple[int, ...], what: str) -> None:
    _require(
        (array.dtype, array.shape) == (np.dtype(dtype), shape),
        f"{what} are {array.dtype} {array.shape}, not {np.dtype(dtype)} {shape}",
    )


def _rows(array: np.ndarray) -> int:
    return array.shape[0] if array.ndim else 0


def _positions(xy: np.ndarray, count: int) -> None:
    _array(xy, "<f4", (count, 2), "positions")
    _require((np.abs(xy) < _MAX_POSITION_PX).all(), "a position is not a number of pixels")


def _keypoints(keypoints: messages.Keypoints, count: int) -> None:
    _require(count <= _MAX_FEATURES, f"more than {_MAX_FEATURES} features")
    _positions(keypoints.xy, count)
    _array(keypoints.noise, "<f4", (count,), "noises")
    _require(((keypoints.noise > 0) & np.isfinite(keypoints.noise)).all(), "a noise is not a positive number")
    _array(keypoints.colours, "u1", (count, 3), "colours")


def _frame(frame: messages.Frame) -> None:
    _numbers([frame.index], "a frame's index")
    count = _rows(frame.tracks)
    _require(count <= _MAX_TRACKS, f"a frame has more than {_MAX_TRACKS} tracks")
    _array(frame.tracks, "<i4", (count,), "track ids")
    _positions(frame.xy, count)
    if frame.attached is not None:
        _positions(frame.attached, _rows(frame.attached))
    _require((frame.tracks >= 0).all() and np.diff(np.sort(frame.tracks)).all(), "a track id is negative or doubled")
    _require(1e-3 < frame.noise < 1e3, "a frame's noise is out of range")
    _require(abs(frame.time) < _MAX_SECONDS and abs(frame.captured) < _MAX_SECONDS, "a frame's time is out of range")


def _fixes(fixes: np.ndarray) -> None:
    _require((np.abs(fixes[:, :2]) <= (90, 180)).all(), "a latitude or a longitude is out of range")
    _require(not (np.abs(fixes[:, 2:]) > MAX_METRES).any(), "an altitude or an accuracy is out of range")
    _require(not (fixes[:, 3:] <= 0).any(), "an accuracy is not positive")


def _place(position: Position) -> None:
    numbers = *position.coordinates, position.horizontal_m, position.vertical_m
    given = [number for number in (*numbers, *(position.gimbal or ())) if number is not None]
    _require(all(map(math.isfinite, given)), "a position is not a number")
    _texts(position.datum_shift)
    _fixes(np.array([numbers], float))


def _gps_track(track: GpsTrack) -> None:
    count = _rows(track.at)
    _array(track.at, "<f8", (count,), "a track's times")
    _array(track.fixes, "<f8", (count, 5), "a track's fixes")
    _require(count and (np.abs(track.at) < _MAX_SECONDS).all(), "a track is empty, or its times are out of range")
    _require((np.diff(track.at) > 0).all(), "a track's times do not rise")
    _texts(track.datum_shift)
    _fixes(track.fixes)


def _control(control: Control) -> None:
    names = {point.name for point in control.points}
    _texts(control.source, control.crs, control.datum_shift, *names)
    _require(len(names) == len(control.points), "two control points have one name")
    _require(_MIN_METRES <= control.accuracy_m < MAX_METRES, "the control's accuracy is out of range")
    for point in control.points:
        if point.position is not None:
            _place(Position(*point.position))
        for mark in point.marks:
            _texts(mark.image)
            _require(abs(mark.x) + abs(mark.y) < math.inf, "a mark is not a number of pixels")
    for distance in control.distances:
        _require(len({distance.first, distance.second} & names) == 2, "a distance does not name two points")
        _require(_MIN_METRES <= distance.metres < MAX_METRES, "a distance is out of range")


def check_message(message: messages.Message) -> None:
    """Raise BadMessageError if a message is invalid. A worker's result is left to `check_result`."""
    match message:
        case messages.Pull(received, committed, window):
            _numbers([*received, *received.values(), *committed, *committed.values()], "a lane or a cursor")
            _require(0 < window <= _MAX_WINDOW, f"the window is not 1 to {_MAX_WINDOW} records")
        case messages.Submit() | messages.Locate():
            _texts(message.name, *(mask.name for mask in getattr(message, "masks", ())))
            if isinstance(message, messages.Submit) and message.position is not None:
                _place(message.position)
            _require(abs(getattr(message, "time", None) or 0) < _MAX_SECONDS, "the photo's time is out of range")
        case messages.SetPositions():
            _numbers([*message.photos, *message.tracks], "an image or a stream")
            for position in message.photos.values():
                _place(position)
            for track in message.tracks.values():
                _gps_track(track)
        case messages.SetControl(control=Control() as control):
            _control(control)
        case messages.Reject():
            _texts(message.name, message.cause)
            _numbers([message.stream], "the stream")
        case messages.Remove():
            _numbers([message.image], "the image")
        case messages.RemoveStream():
            _numbers([message.stream], "the stream")
        case messages.Hold(item=item, file=file):
            _require(safe_name(file) == file and _DIGEST.fullmatch(item.digest), "the upload's file has no valid name")
        case messages.Release():
            _numbers([message.number], "the upload's number")
        case messages.SetToken(name=name, digest=digest):
            _texts(name)
            _require(not digest or _DIGEST.fullmatch(digest), "the token's digest is no SHA-256")
        case messages.RefusePose(image=image, poses=poses):
            _numbers([image, *(pose.anchor for pose in poses)], "an image")
            _require(all(np.isfinite(pose.cam_from_anchor).sum() == 12 for pose in poses), "a pose is not 12 numbers")
        case messages.NoteOverlap():
            _numbers([message.first, message.second], "an image")
        case messages.PinImage():
            _numbers([message.image or 0], "the image")
        case messages.AwaitBarrier():
            _numbers([*message.lanes, message.number], "a lane or the barrier")
        case messages.Track(source=source):
            _texts(source.masking.folder, source.masking.file)
            _require(0 not in source.masking.folder + source.masking.file, "a mask's location is no path")
            _texts(source.name, source.location, source.topic, source.capture.format or "")
            _numbers([source.stream], "the stream")
            _require(source.location and 0 not in source.location, "the location is no path or URL")
            _require(0 < source.fps < math.inf, "the frame rate is not a positive number")
            if source.track:
                _gps_track(unpack(source.track, GpsTrack))
        case messages.OpenStream():
            _texts(message.key, message.name, message.frame_masks, *(mask.name for mask in message.masks))
            _numbers([message.stream, message.length], "the stream or its length")
            _require(
                all(0 < side <= _MAX_SIDE_PX for side in (message.width, message.height)), "no video has this size"
            )
        case messages.AddFrames():
            _numbers([message.stream, message.shed_to], "the stream or an index")
            for frame in message.frames:
                _frame(frame)
        case messages.NoteStream():
            _numbers([message.stream], "the stream")
            _texts(message.warning)
        case messages.AddTry():
            _numbers([message.seeker, message.other], "an image")
            _require(message.seeker != message.other, "an image is matched with itself")
            for keypoints in (message.own, message.others):
                _keypoints(keypoints, _rows(message.own.xy))
        case messages.AddVector(image=image, vector=vector):
            _numbers([image], "the image")
            _array(vector, "<f2", (_rows(vector),), "a vector's numbers")
            _require(len(vector) and np.isfinite(vector).all(), "a vector is empty, or not of numbers")
        case messages.Ready():
            _texts(message.worker)
            _require(0 <= message.seconds < _MAX_SECONDS, "the worker's time is out of range")
        case messages.Presence():
            _texts(message.worker)
            _require(0 <= message.for_s < _MAX_SECONDS, "the worker's time is out of range")


def check_result(task: messages.Task, result: messages.Result) -> None:
    """Raises BadMessageError unless the result could be one of this task."""
    match task, result:
        case _, messages.Failure(cause):
            _texts(cause)
        case messages.ExtractionTask(), messages.Features(keypoints, descriptors):
            _keypoints(keypoints, count := _rows(keypoints.xy))
            width = descriptors.shape[-1] if descriptors.ndim else 0
            _array(descriptors, "<f2" if descriptors.dtype == "<f2" else "u1", (count, width), "descriptors")
            _require(np.isfinite(descriptors).all(), "a descriptor is not a number")
            _require(width or not count, "the descriptors are empty")
        case messages.MatchingTask(first, second), messages.Pair(matches, motion):
            _array(matches, "<u2", (_rows(matches), 2), "matches")
            _require((matches < (len(first.descriptors), len(second.descriptors))).all(), "a match names no feature")
            _require(motion >= 0, "the motion is not a distance")
        case _:
            _require(False, f"{type(result).__name__} does not answer {type(task).__name__}")
