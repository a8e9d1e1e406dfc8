"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.launch.quality import Quality
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.protocol.errors import UsageError

SOURCES = "Photos, videos, folders, ROS bags, camera devices, URLs, or - for a video on standard input."
Realtime = Annotated[bool, typer.Option("--realtime", help="Play videos at their own speed.")]
Sequence = Annotated[bool, typer.Option("--sequence", help="Each folder holds the numbered frames of one video.")]
Fps = Annotated[float, typer.Option("--fps", min=0.001, help="The frame rate of a --sequence.")]
CaptureMode = Annotated[
    str | None,
    typer.Option("--capture", metavar="MODE", help="A camera device's size, rate or format, as in 1280x720,30,mjpeg."),
]
Map = Annotated[Path, typer.Option("--map", metavar="DIR", help="The map's folder.", readable=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
LaunchFile = Annotated[Path | None, typer.Option("--launch", metavar="FILE", help="A launch file with options.")]
Preset = Annotated[Quality, typer.Option("--quality", help="Trade time for accuracy.")]
Port = Annotated[
    int | None, typer.Option(metavar="N", min=0, max=65535, help="The HTTP port. Default: 8080, or a free one.")
]
CameraSpec = Annotated[
    str | None,
    typer.Option(
        "--camera",
        metavar="SPEC",
        help="A model to calibrate in, or intrinsics to hold fixed: OPENCV_FISHEYE, or PINHOLE,707,707,602,184.",
    ),
]
RefineCamera = Annotated[bool, typer.Option("--refine-camera", help="Start from --camera, and do not hold it fixed.")]
Readout = Annotated[
    float | None,
    typer.Option("--readout", metavar="MS", help="A rolling shutter's readout time; 0 if global. Default: find it."),
]
MaskFolder = Annotated[
    str | None,
    typer.Option("--masks", metavar="DIR", help="A mask for each image, as a.jpg.png or a.png. Black is ignored."),
]
MaskFile = Annotated[str | None, typer.Option("--mask", metavar="FILE", help="One mask for every photo and frame.")]
NoPositionPriors = Annotated[
    bool, typer.Option("--no-position-priors", help="Let GPS place the map on Earth, but not shape it.")
]
Learned = Annotated[
    bool, typer.Option("--learned", help="Re-match with learned features too. Fetches their weights once.")
]
PositionsFile = Annotated[
    str | None,
    typer.Option("--positions", metavar="FILE", help="Positions that win over EXIF: geo.txt, CSV, GPX, SRT, POS, MRK."),
]
ClockOffset = Annotated[
    str | None,
    typer.Option("--clock-offset", metavar="TIME", help="How far the camera's clock is ahead of a track's: 12, +2:00."),
]
PosesFile = Annotated[
    str | None,
    typer.Option("--poses", metavar="PATH", help="Known poses: a COLMAP model, transforms.json or a TUM trajectory."),
]
HoldPoses = Annotated[bool, typer.Option("--hold-poses", help="Keep those poses and their intrinsics exactly.")]
Rig = Annotated[bool, typer.Option("--rig", help="Each subfolder, video or stream is one camera of a rig.")]
Baseline = Annotated[
    float | None, typer.Option("--baseline", metavar="METRES", help="Between the rig's first two cameras.")
]
RigConfig = Annotated[
    str | None,
    typer.Option("--rig-config", metavar="FILE", help="COLMAP's rig configuration or Kalibr's camchain, held fixed."),
]
Topics = Annotated[
    list[str] | None, typer.Option("--topic", metavar="NAME", help="A ROS bag's image topic. Several make a rig.")
]
Gcp = Annotated[
    Path | None,
    typer.Option("--gcp", metavar="FILE", help="Ground control or known distances: a gcp_list.txt.", readable=False),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**31 - 1, help="Of the random samples.")]

ExportFormat = Annotated[Format, typer.Option("--format", help="What to export.")]
ExportImages = Annotated[bool, typer.Option("--images/--no-images", help="Write the photos beside a COLMAP model.")]
DescribedOnly = Annotated[bool, typer.Option("--described-only", help="Export no frame that has no image.")]
ExportAlign = Annotated[
    Align,
    typer.Option(
        "--align", help="Turn z up, centre the subject, or give metres east, north and up by positions and control."
    ),
]
ExportCrs = Annotated[
    str | None,
    typer.Option("--crs", metavar="SYSTEM", help="Export in projected coordinates, such as EPSG:32611 or utm."),
]
ExportModel = Annotated[
    int | None, typer.Option("--model", metavar="N", min=0, help="Export this model alone; 0 is the largest.")
]
StripMetadata = Annotated[
    bool, typer.Option("--strip-metadata", help="Take owners, serial numbers and positions out of the photos.")
]
MinImages = Annotated[int, typer.Option("--min-images", metavar="N", min=1, help="Export no model with fewer images.")]
Downscale = Annotated[
    str | None, typer.Option("--downscale", metavar="N,...", help="Also write images_2/ and so on, for a trainer.")
]


def parse_downscale(factors: str | None) -> tuple[int, ...]:
    try:
        return tuple(int(factor) for factor in factors.split(",")) if factors is not None else ()
    except ValueError:
        raise UsageError(f"--downscale {factors!r}: give whole numbers, such as 2,4,8") from None
