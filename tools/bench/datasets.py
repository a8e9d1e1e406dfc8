"""A reference set: `images/` or `<name>.mp4`, with an optional `truth.txt` and `camera.txt`."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import av
import numpy as np
from pyproj import Transformer

from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.tools.bench.replay import Collected
from covimap.tools.evaluation import accuracy, position_rmse
from covimap.tools.synthetic.paths import read_trajectory

RATE = 30  # of the videos that benchmarks write


def write_video(path: Path, frames: Iterable[np.ndarray], *, lossless: bool = False) -> Path:
    """From RGB frames."""
    with av.open(str(path), "w") as container:
        options = {"crf": "0" if lossless else "20", "preset": "ultrafast"}
        stream = container.add_stream("libx264rgb" if lossless else "libx264", rate=RATE, options=options)
        stream.pix_fmt = "rgb24" if lossless else "yuv420p"
        for number, rgb in enumerate(frames):
            if number == 0:
                stream.height, stream.width = rgb.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24")))
        container.mux(stream.encode())
    return path


@dataclass(frozen=True)
class Score:
    """The error of the positions against `what`, which is empty where there is nothing to compare with."""

    what: str = ""
    error_m: float = 0.0
    auc_3: float | None = None

    def __str__(self) -> str:
        area = "" if self.auc_3 is None else f"AUC@3 {self.auc_3:.1f}, "
        return f"{area}{self.what} {self.error_m:.3g} m" if self.what else ""

    @staticmethod
    def median(scores: Sequence["Score"]) -> "Score":
        return Score._ranked(scores, len(scores) // 2)

    @staticmethod
    def worst(scores: Sequence["Score"]) -> "Score":
        return Score._ranked(scores, len(scores) - 1)

    @staticmethod
    def _ranked(scores: Sequence["Score"], rank: int) -> "Score":
        """Each figure by itself, from the best."""
        areas = sorted((score.auc_3 for score in scores if score.auc_3 is not None), reverse=True)
        return Score(scores[0].what, sorted(score.error_m for score in scores)[rank], areas[rank] if areas else None)


@dataclass(frozen=True)
class DataSet:
    folder: Path

    @property
    def video(self) -> Path | None:
        return next(self.folder.glob("*.mp4"), None)

    def arguments(self) -> list[str]:
        camera = self.folder / "camera.txt"
        return [
            str(self.video or self.folder / "images"),
            *(["--camera", camera.read_text()] if camera.exists() else []),
        ]

    def truth(self) -> dict[str, np.ndarray]:
        """Poses by a photo's stem or a frame's six-digit index."""
        return read_trajectory(self.folder / "truth.txt")

    def frames(self) -> Iterator[av.VideoFrame]:
        with av.open(str(self.video)) as container:
            yield from container.decode(video=0)

    def files(self) -> Iterator[tuple[str, bytes]]:
        """Its photos, or its frames as photos."""
        if self.video is None:
            paths = sorted(path for path in (self.folder / "images").rglob("*") if path.is_file())
            yield from ((str(path.relative_to(self.folder / "images")), path.read_bytes()) for path in paths)
            return
        for index, frame in enumerate(self.frames()):
            frame.to_image().save(file := io.BytesIO(), "JPEG", quality=95)
            yield f"{index:06d}.jpg", file.getvalue()

    def described(self) -> Collected:
        pairs = [(inspect(data, name, "", None), extract(data, ExtractionOptions())) for name, data in self.files()]
        return Collected([photo for photo, _ in pairs], [features for _, features in pairs])

    def score(self, poses: Mapping[str, np.ndarray]) -> Score:
        """Against the truth, else against the photos' GPS. Poses are named as in an export."""
        if (self.folder / "truth.txt").exists():
            truth = self.truth()
            paths = {PurePosixPath(name).with_suffix(""): pose for name, pose in poses.items()}
            result = accuracy({str(p) if str(p) in truth else p.name: pose for p, pose in paths.items()}, truth)
            return Score("ATE", result.ate, None if self.video else result.auc_3)
        photos = [] if self.video else [inspect(data, name, "", None) for name, data in self.files() if name in poses]
        fixes = {photo.name: photo.gps for photo in photos if photo.gps}
        if len(fixes) < 3:
            return Score()
        north, east, up = np.array([(north, east, up or 0.0) for north, east, up in fixes.values()]).T
        metres = np.column_stack(Transformer.from_crs("EPSG:4979", "EPSG:4978").transform(north, east, up))
        return Score("GPS", position_rmse(centres(np.array([poses[name] for name in fixes])), metres))
