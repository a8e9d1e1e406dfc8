"""A map's status as text."""

import json
import sys
from collections import Counter

import msgspec

from covimap.nodes.stored.failures import step_name
from covimap.nodes.stored.status.advice import AFTER_FAILURE
from covimap.nodes.stored.status.images import ImageStatus
from covimap.protocol.messages import Localisation, Receipt
from covimap.protocol.plurals import count
from covimap.protocol.quality import Finding, ModelQuality
from covimap.protocol.quantities import format_length, format_number
from covimap.protocol.status import CameraStatus, FailureStatus, ModelStatus, Status, StreamStatus
from covimap.protocol.world import Place

_NAMED = 10
_NAMED_IN_FINDING = 3
_FEW_MODELS = 5
_LEADING_IMAGES = 10


def say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)


def print_json(value: object, **more: object) -> None:
    """Print the one object of `--json`: the fields of `value`, and then `more`."""
    print(json.dumps(msgspec.to_builtins(value) | msgspec.to_builtins(more)))


def summary(status: Status) -> str:
    registered = f"{status.registered} of {count(status.images, 'image')} registered"
    return f"{registered} in {count(status.models, 'model')}, {count(status.points, 'point')}"


def leading_models(status: Status) -> range:
    """Return the numbers of the models to show one by one: all of a few, or else the largest and any of ten images."""
    if status.models <= _FEW_MODELS:
        return range(status.models)
    return range(max(1, sum(model.images >= _LEADING_IMAGES for model in status.model_sizes)))


def small_model_lines(status: Status) -> list[str]:
    """Return a line that sums up the models after the leading ones, if there are any."""
    sizes = [model.images for model in status.model_sizes[len(leading_models(status)) :]]
    if not sizes:
        return []
    return [
        f"{count(len(sizes), 'smaller model')} of {_span(min(sizes), max(sizes))} images, {sum(sizes):,} in all; "
        "`covimap status --images` lists every model"
    ]


def summary_lines(status: Status) -> list[str]:
    """Return the summary. If that counts many small models, the sizes of the leading ones follow it."""
    if not (small := small_model_lines(status)):
        return [summary(status)]
    leading = (f"model {number}: {_size(status.model_sizes[number])}" for number in leading_models(status))
    return [summary(status), *leading, *small]


def _size(model: ModelStatus) -> str:
    return f"{count(model.images, 'image')}, {count(model.points, 'point')}"


def _span(least: float, most: float) -> str:
    return " to ".join(dict.fromkeys(f"{end:.0f}" for end in (least, most)))


def failure_lines(status: Status) -> list[str]:
    def what(failure: FailureStatus) -> str:
        if failure.step:
            return f"the {step_name(failure.step)} step failed {count(failure.jobs, 'time')}, and changed nothing"
        verb, noun = {"extraction": ("describe", "image"), "matching": ("match", "pair")}[failure.node]
        return f"workers failed to {verb} {count(failure.jobs, noun)}"

    return [f"{what(failure)}: {failure.cause}; {AFTER_FAILURE}" for failure in status.failures[:_NAMED]]


def camera_lines(cameras: list[CameraStatus]) -> list[str]:
    lines = []
    for camera in cameras[:_NAMED]:
        focal, view = _span(*camera.focal_px), _span(*camera.field_of_view_deg)
        facts = f"{camera.model}, focal length {focal} px, {view} degrees wide"
        facts += f", rolling shutter of {camera.readout_ms:g} ms" if camera.readout_ms else ""
        used = "" if camera.images is None else f", {count(camera.images, 'image')}"
        lines += [f"camera {camera.name}: {facts}{used}", f"  {camera.reason}"]
    if rest := cameras[_NAMED:]:
        lines.append(f"and {count(len(rest), 'more camera')}; --json lists all")
    return lines


def _finding_lines(finding: Finding) -> list[str]:
    named, more = ", ".join(finding.images[:_NAMED_IN_FINDING]), len(finding.images) > _NAMED_IN_FINDING
    lines = [f"  - {'note: ' * (finding.severity == 'good')}{finding.message}"]
    return lines + [f"    see {named}{' and more' * more}"] * bool(named)


def _verdict(quality: ModelQuality) -> str:
    if quality.reprojection_px is None:
        return quality.verdict
    return (
        f"{quality.verdict}{' when last judged' * quality.stale}, reprojection error {quality.reprojection_px:.2f} px"
    )


def verdict_lines(status: Status) -> list[str]:
    """Return the leading models' verdicts. The largest comes last, at the end of a run's output."""
    lines = small_model_lines(status)
    for number in reversed(leading_models(status)):
        quality = status.quality[number]
        lines.append(f"verdict{f' on model {number}' * (status.models > 1)}: {_verdict(quality)}")
        lines += [line for finding in quality.findings for line in _finding_lines(finding)]
    return lines


def _coordinates(latitude: float, longitude: float, height_m: float | None) -> str:
    return (
        f"latitude {latitude:.7f}, longitude {longitude:.7f}{'' if height_m is None else f', height {height_m:.2f} m'}"
    )


def place_lines(place: Place) -> list[str]:
    held = [count(place.control_points, "control point")] * bool(place.control_points)
    if place.positions:
        held.append(f"{count(place.positions, 'position')} (median residual {format_length(place.median_residual_m)})")
    scale, tilt = format_number(100 * place.scale_deviation), format_number(place.tilt_deviation_deg)
    lines = [
        f"at {_coordinates(place.latitude, place.longitude, place.height_m)}; "
        f"{format_length(place.extent_m)} across; one unit of the map is {format_length(place.metres_per_unit)}",
        f"placed by {' and '.join(held)}, good to {format_length(place.deviation_m)}, "
        f"{scale}% in scale and {tilt} degrees in tilt",
    ]
    if place.false_positions:
        named, more = ", ".join(place.false_images[:_NAMED_IN_FINDING]), place.false_positions > _NAMED_IN_FINDING
        lines.append(f"{count(place.false_positions, 'position')} left out as false: {named}{' and more' * more}")
    return lines


def status_lines(status: Status, *, every_model: bool = False) -> list[str]:
    """Return the lines of `status`: first what a user must know or do, and last how the map was made."""
    busy = ", ".join(f"{node} {seconds:.1f}" for node, seconds in status.busy_seconds.items())
    shown, small = (range(status.models), []) if every_model else (leading_models(status), small_model_lines(status))
    return [
        summary(status),
        *(line for number in shown for line in _model_lines(status, number)),
        *small,
        *_lacking_lines(status),
        *(line for stream in status.streams for line in _stream_lines(stream)),
        *camera_lines(status.cameras),
        *_service_lines(status),
        "",
        f"pairs: {status.pairs_tried:,} tried, {status.pairs_verified:,} verified",
        f"keyframes: {status.keyframes:,}, loops closed: {status.loops_closed}, merges: {status.merges}",
        f"busy seconds: {busy}",
    ]


def _service_lines(status: Status) -> list[str]:
    more = [f"the removal of {count(status.removals_pending, 'image')} pending"] * bool(status.removals_pending)
    more += ["a refinement pending"] * status.refinement_pending
    facts = "running" if status.running else "stopped", f"{count(status.backlog['mapping'], 'image')} pending", *more
    interrupted = not status.running and (more or status.backlog["mapping"] > 0)
    advice = "  to finish that, give the interrupted command again, or run `covimap launch`"
    return [f"service: {', '.join(facts)}", *[advice] * bool(interrupted)]


def _model_lines(status: Status, number: int) -> list[str]:
    model, judged = status.model_sizes[number], status.quality[number : number + 1]
    facts = *map(_verdict, judged), _size(model)
    lines = [f"model {number}: {', '.join(facts)}"]
    lines += [line for quality in judged for finding in quality.findings for line in _finding_lines(finding)]
    lines += [f"  {model.advice}"] if model.advice else []
    lines += [f"  adjusted by covimap's solver and not by Ceres: {model.solver_fallback}"] * bool(model.solver_fallback)
    return lines + ([f"  {line}" for line in place_lines(model.place)] if model.place else [])


def _lacking_lines(status: Status) -> list[str]:
    unplaced = status.images - status.registered - status.backlog["mapping"]
    kinds = {"images without a pose": unplaced, "rejected files": status.rejected}
    lines = [f"{kind}: {number:,}; `covimap status --images` says why" for kind, number in kinds.items() if number > 0]
    return lines + failure_lines(status)


def _stream_lines(stream: StreamStatus) -> list[str]:
    pace = f"{stream.rate:.1f} frames/s, delay {stream.delay_s:.2f} s" if stream.rate else "at rest"
    frames = f"{stream.posed} of {count(stream.frames, 'frame')} posed, {stream.dropped} dropped"
    notes = (f"  {note}" for note in (stream.warning, stream.advice) if note)
    return [f"stream {stream.name}: {frames}, {'ended' if stream.ended else pace}", *notes]


def image_line(image: ImageStatus) -> str:
    if image.state == "registered":
        return f"{image.name}: registered in model {image.model}{f'; weak: {image.weak}' * bool(image.weak)}"
    return f"{image.name}: {image.state}: {image.reason}"


def receipt_line(receipt: Receipt) -> str:
    return f"{'rejected' if receipt.outcome == 'rejected' else 'warning:'} {receipt.name}: {receipt.cause}"


def localisation_line(place: Localisation) -> str:
    if place.centre is None or place.cam_from_world is None:
        return f"{place.name}: {place.outcome}: {place.cause}"
    centre, forward = (" ".join(f"{x:.4f}" for x in row[:3]) for row in (place.centre, place.cam_from_world[2]))
    line = f"{place.name}: model {place.model}, {count(place.inliers, 'inlier')}, at {centre}, facing {forward}"
    if place.latitude is None or place.longitude is None:
        return line
    return f"{line}; {_coordinates(place.latitude, place.longitude, place.height_m)}, heading {place.heading_deg:.0f}"


def advice_lines(status: Status, images: list[ImageStatus]) -> list[str]:
    """Return advice on streams and unmerged models, the largest one's place, and the unregistered photos."""
    streams = {stream.name for stream in status.streams}
    missing = [
        image for image in images if image.state == "unregistered" and image.name.rpartition("/")[0] not in streams
    ]
    rest = Counter(image.reason for image in missing[_NAMED:])
    footage = [f"{stream.name}: {stream.advice}" for stream in status.streams if stream.advice]
    apart = [f"model {n}: {advice}" for n in leading_models(status) if (advice := status.model_sizes[n].advice)]
    return [
        *footage,
        *apart,
        *(line for model in status.model_sizes[:1] if model.place for line in place_lines(model.place)),
        *map(image_line, missing[:_NAMED]),
        *(f"and {number} more: {reason}" for reason, number in rest.items()),
        *failure_lines(status),
    ]
