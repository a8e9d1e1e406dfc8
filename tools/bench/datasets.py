"""A reference set: `images/` or `<name>.mp4`, with an optional `truth.txt` and `camera.txt`."""

import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import av
import numpy as np

from covimap.nodes.extraction.features import extract
from covimap.nodes.extraction.options import ExtractionOptions
from covimap.nodes.geometry.transforms import centres
from covimap.nodes.ingest.inspection import inspect
from covimap.tools.bench.replay import Collected
from covimap.tools.evaluation import accuracy, position_rmse
from covimap.tools.synthetic.paths import read_trajectory

RATE = 30  # of the videos that benchmarks write
_METRES_PER_DEGREE = 111_200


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
            yield from ((path.name, path.read_bytes()) for path in sorted((self.folder / "images").iterdir()))
            return
        for index, frame in enumerate(self.frames()):
            frame.to_image().save(file := io.BytesIO(), "JPEG", quality=95)
            yield f"{index:06d}.jpg", file.getvalue()

    def described(self) -> Collected:
        pairs = [(inspect(data, name, "", None), extract(data, ExtractionOptions())) for name, data in self.files()]
        return Collected([photo for photo, _ in pairs], [features for _, features in pairs])

    def score(self, poses: Mapping[str, np.ndarray]) -> str:
        """Against the truth, else against the photos' GPS. Poses are named as in an export."""
        if (self.folder / "truth.txt").exists():
            by_stem = {PurePosixPath(name).stem: pose for name, pose in poses.items()}
            result = accuracy(by_stem, self.truth())
            return f"ATE {result.ate:.4f} m" + ("" if self.video else f", AUC@3 {result.auc_3:.1f}")
        photos = [] if self.video else [inspect(data, name, "", None) for name, data in self.files() if name in poses]
        fixes = {photo.name: photo.gps for photo in photos if photo.gps}
        if len(fixes) < 3:
            return ""
        degrees = np.array([(east, north, up or 0.0) for north, east, up in fixes.values()])
        metres = (degrees - degrees[0]) * (
            _METRES_PER_DEGREE * np.cos(np.radians(degrees[0, 1])),
            _METRES_PER_DEGREE,
            1,
        )
        return f"GPS {position_rmse(centres(np.array([poses[name] for name in fixes])), metres):.2f} m"
