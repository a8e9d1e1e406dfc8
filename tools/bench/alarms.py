"""Measure how often the verdict misses a wrong map, and how often it doubts a right one."""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.geometry.transforms import angle_deg, centres
from covimap.nodes.stored.judgements import judge_afresh
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.cameras import PANORAMA
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Judgement
from covimap.protocol.snapshot import ModelSnapshot
from covimap.tools.bench.datasets import DataSet

_MIN_AUC = 70.0
_TIMES_CLEAN = 3.0
_MAX_SHARE = 0.05  # of the spread of a video's true cameras, where no clean error is known
_INDOORS = "clean-indoors zooming lens-switch stabilised interlaced display"
_DRIVING = "clean-driving action-lens dashcam lorry"
# Metres, of a run without the fault or with the right lens.
_CLEAN = (
    dict.fromkeys(_INDOORS.split(), 0.037)
    | dict.fromkeys(_DRIVING.split(), 0.21)
    | {"kitti-07": 0.43, "kitchen": 0.049, "euroc": 0.016, "rtk": 0.063, "lund": 5.0, "seneca": 3.8}
)
_RENDERED = "clean-room", "fisheye-120", "fisheye-170", "sphere", "turntable", "twin-halves"  # their truth is exact
_UNRELATED_PREFIX = "other-"  # begins the name of a photo that has no place among the rest
_COLLAPSED_POINTS = 50  # that the first and the last photos of oats share


@dataclass(frozen=True)
class Trial:
    """The verdict on a map's largest model. `right` is None if there is no truth to compare with.

    `within` (n, 2) says whether each pose's true errors, of position and rotation, are within their bounds. It is
    empty unless the truth is exact.
    """

    name: str
    right: bool | None
    accuracy: str
    judgement: Judgement
    seconds: float
    busy_seconds: float
    within: np.ndarray

    def row(self) -> tuple[str, ...]:
        quality, truth = self.judgement.quality, {True: "right", False: "wrong", None: "unknown"}[self.right]
        codes = (f"({f.code})" if f.severity == "good" else f.code for f in quality.findings)
        cost = f"{self.seconds:.2f} s, {self.seconds / self.busy_seconds:.1%}"
        return self.name, truth, self.accuracy, quality.verdict, " ".join(codes), cost


def trials(folders: Sequence[Path], inputs: Sequence[Path]) -> Iterator[Trial]:
    """Yield a trial for each `NAME.map` or `NAME-variant.map` among or in the folders, made from `NAME` in `inputs`."""
    sets = {path.name: DataSet(path) for folder in inputs for path in folder.glob("*/")}
    paths = [path for folder in folders for path in (sorted(folder.glob("*.map")) or [folder])]
    warm = False
    for path in paths:
        names = [name for name in sets if f"{path.stem}-".startswith(f"{name}-")]
        if not names:
            print(f"{path}: left out, since no folder of --inputs has a set of this name", file=sys.stderr)
            continue
        folder, dataset = MapFolder.open(path), sets[max(names, key=len)]
        if not (models := read_models(folder)):
            continue
        if not warm:
            warm = bool(judge_afresh(folder))  # a run has its libraries and kernels loaded
        started = time.process_time()
        judgement = judge_afresh(folder)[1][0]
        seconds, busy = time.process_time() - started, sum(read_status(folder).busy_seconds.values())
        right, accuracy = _truth_about(models[0], dataset)
        exact = right and dataset.folder.name in _RENDERED
        within = within_bounds(models[0], judgement, dataset.truth()) if exact else np.zeros((0, 2), bool)
        yield Trial(f"{path.parent.name}/{path.stem}", right, accuracy, judgement, seconds, busy, within)


def _truth_about(model: ModelSnapshot, dataset: DataSet) -> tuple[bool | None, str]:
    name, images = dataset.folder.name, sorted(model.images, key=lambda image: image.name)
    if 0 < (strangers := sum(image.name.startswith(_UNRELATED_PREFIX) for image in images)) < len(images):
        return False, f"{strangers} photos do not belong"
    if name == "oats":
        first, last = (np.concatenate([image.points for image in part]) for part in (images[:4], images[-4:]))
        return (shared := len(np.intersect1d(first, last))) < _COLLAPSED_POINTS, f"its ends share {shared} points"
    if name == "flat-360":
        return images[0].camera.model == PANORAMA, images[0].camera.model
    score = dataset.score({image.name: image.cam_from_world for image in images})
    if not score.what:
        return None, ""
    if name in _CLEAN:
        return score.error_m < _TIMES_CLEAN * _CLEAN[name], str(score)
    if score.auc_3 is not None:
        return score.auc_3 >= _MIN_AUC, str(score)
    if score.what != "ATE":
        return None, str(score)
    spread = np.linalg.norm(centres(np.array(list(dataset.truth().values()))).std(axis=0))
    return bool(score.error_m < _MAX_SHARE * spread), str(score)


def within_bounds(model: ModelSnapshot, judgement: Judgement, truth: dict[str, np.ndarray]) -> np.ndarray:
    """Compute `Trial.within`. `truth` holds poses by the stems of the names."""
    bounds = {image.id: image.uncertainty for image in judgement.images}
    known = [(image, bound) for image in model.images if image.id is not None and (bound := bounds[image.id])]
    pose = np.array([image.cam_from_world for image, _ in known])
    true = np.array([truth[PurePosixPath(image.name).stem] for image, _ in known])
    depth = np.median([np.median(np.linalg.norm(model.xyz[image.points] - image.centre, axis=1)) for image, _ in known])
    true = align_poses(true, pose, float(depth)).poses(true)
    turns = [angle_deg(a[:, :3] @ b[:, :3].T) for a, b in zip(pose, true, strict=True)]
    errors = np.column_stack([np.linalg.norm(centres(pose) - centres(true), axis=1), turns])
    return errors <= [(bound.position, bound.rotation_deg) for _, bound in known]


def rates(done: Sequence[Trial]) -> Iterator[tuple[str, str]]:
    def verdicts(right: bool | None) -> list[str]:
        return [trial.judgement.quality.verdict for trial in done if trial.right == right]

    wrong, right, unknown = verdicts(False), verdicts(True), verdicts(None)
    yield "missed: wrong, and `good`", f"{wrong.count('good')} of {len(wrong)}"
    yield "false alarms: right, and not `good`", f"{len(right) - right.count('good')} of {len(right)}"
    yield "right, and `bad`", f"{right.count('bad')} of {len(right)}"
    yield "without truth, and not `good`", f"{len(unknown) - unknown.count('good')} of {len(unknown)}"
    if done and len(within := np.concatenate([trial.within for trial in done])):
        position, rotation = within.mean(axis=0)
        yield (
            "rendered poses within their bounds",
            f"position {position:.0%}, rotation {rotation:.0%}, of {len(within)}",
        )
    if shares := [trial.seconds / trial.busy_seconds for trial in done]:
        yield "judging, of the nodes' processor time", f"median {np.median(shares):.1%}, at most {max(shares):.1%}"
