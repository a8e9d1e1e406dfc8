"""A following process: pose one pushed stream, and hand its events to the bus."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import zmq

from covimap.nodes.following.frames import FollowedFrame, follow_source
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.stored.localisation.options import LocateOptions
from covimap.protocol import public_messages as public
from covimap.protocol.bus import FOLLOWED, endpoint, new_socket
from covimap.protocol.codec import pack
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Receipt, VideoSource
from covimap.protocol.names import frame_name

_LINGER_MS = 1000


def _events(stream: str, frames: Iterable[FollowedFrame]) -> Iterator[public.Event]:
    last, begun = None, False
    for number, picture, pose, correction in frames:
        if pose is None and (last or not begun):
            yield public.Lost(stream, picture.time)
        elif pose and last and correction:
            moved = Similarity.between(last.cam_from_world, pose.cam_from_world, 1.0)
            yield public.Corrected(
                stream, last.id, pose.id, np.column_stack([moved.rotation, moved.translation]).tolist(), 1.0
            )
        elif pose:
            yield from [] if last else [public.Found(stream, picture.time, pose.id)]
            times = picture.time, picture.captured, time.time()
            yield public.Pose(frame_name(stream, number), stream, number, *times, pose.id, pose.cam_from_world.tolist())
        last, begun = pose, True


def follow(
    folder: MapFolder, sockets: Path, source: VideoSource, tracking: TrackingOptions, locating: LocateOptions
) -> Receipt:
    (socket := new_socket(zmq.PUSH)).connect(endpoint(sockets, FOLLOWED))
    try:
        for event in _events(source.name, follow_source(folder, source, tracking, locating)):
            socket.send(pack(event))
    except CovimapError as error:
        return Receipt(0, source.name, "rejected", cause=str(error))
    finally:
        socket.context.destroy(_LINGER_MS)
    return Receipt(0, source.name, "accepted")
