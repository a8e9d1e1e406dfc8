"""A map's status as text."""

from collections import Counter

from covimap.nodes.query.images import ImageStatus
from covimap.protocol.status import Status

_NAMED = 10


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def summary(status: Status) -> str:
    registered = f"{status.registered} of {count(status.images, 'image')} registered"
    return f"{registered} in {count(status.models, 'model')}, {count(status.points, 'point')}"


def status_lines(status: Status) -> list[str]:
    lines = [summary(status)]
    for number, model in enumerate(status.model_sizes):
        sizes = count(model.images, "image"), count(model.keyframes, "keyframe"), count(model.points, "point")
        lines.append(f"  model {number}: {', '.join(sizes)}")
    busy = ", ".join(f"{node} {seconds:.1f}" for node, seconds in status.busy_seconds.items())
    return [
        *lines,
        f"service: {'running' if status.running else 'stopped'}, {count(status.backlog['mapping'], 'image')} pending",
        f"rejected files: {status.rejected}",
        f"pairs: {status.pairs_tried:,} tried, {status.pairs_verified:,} verified",
        f"loops closed: {status.loops_closed}, merges: {status.merges}",
        f"busy seconds: {busy}",
    ]


def image_line(image: ImageStatus) -> str:
    if image.state == "registered":
        return f"{image.name}: registered in model {image.model}"
    return f"{image.name}: {image.state}: {image.reason}"


def unregistered_lines(images: list[ImageStatus]) -> list[str]:
    """The first few by name, and the rest by reason."""
    missing = [image for image in images if image.state == "unregistered"]
    rest = Counter(image.reason for image in missing[_NAMED:])
    return [*map(image_line, missing[:_NAMED]), *(f"and {number} more: {reason}" for reason, number in rest.items())]
