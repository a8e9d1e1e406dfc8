"""Open ROS 1 and ROS 2 bags and MCAP files, and choose their image topics."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from covimap.protocol.errors import CovimapError, UsageError, describe_error
from covimap.protocol.feeding.feeds import Feed

RAW, COMPRESSED, CAMERA_INFO = (f"sensor_msgs/msg/{kind}" for kind in ("Image", "CompressedImage", "CameraInfo"))


@contextmanager
def open_bag(path: str) -> Iterator[Any]:
    """Yield a reader of `rosbags`. Whatever goes wrong with it raises CovimapError, with the cause alone."""
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise CovimapError("reading a bag needs an extra; install it with `pip install 'covimap[ros]'`") from None
    try:
        with AnyReader([Path(path)], default_typestore=get_typestore(Stores.LATEST)) as reader:
            yield reader
    except CovimapError:
        raise
    except Exception as error:  # a damaged bag raises whatever its decoder of the moment does
        raise CovimapError(f"the bag is damaged or cut short: {describe_error(error)}") from None


def with_topics(feed: Feed, topics: Sequence[str] | None, rig: bool) -> Feed:
    """Replace each bag by a source for each chosen topic. Without any, that is its only one, or for a rig all."""
    wanted, sources = [f"/{topic.lstrip('/')}" for topic in dict.fromkeys(topics or ())], []
    if wanted and not any(source.kind == "bag" for source in feed.sources):
        raise UsageError("--topic is for a ROS bag or an MCAP file, and no source is one")
    for source in feed.sources:
        if source.kind != "bag":
            sources.append(source)
            continue
        try:
            with open_bag(source.location) as reader:
                found = sorted({c.topic for c in reader.connections if c.msgtype in (RAW, COMPRESSED)})
        except CovimapError as error:
            sources.append(replace(source, kind="photo", problem=str(error)))
            continue
        offered = {f"/{topic.lstrip('/')}": topic for topic in found}
        if not offered.keys() >= set(wanted) or not (wanted or len(found) == 1 or (rig and found)):
            choice = f"choose with --topic from {', '.join(found)}" if found else "it has no topic of images"
            raise UsageError(f"{source.location}: {choice}")
        for topic in wanted or offered:
            sources.append(replace(source, name=source.name + topic.replace("/", "_"), topic=offered[topic]))
    return replace(feed, sources=sources, sources_are_a_rig=len(wanted) > 1)
