"""Map reference sets undisturbed, then again and again under SIGKILL. Prints Markdown; fails on a broken promise."""

import shutil
import statistics
import tempfile
import time
from dataclasses import dataclass
from itertools import count, cycle
from pathlib import Path, PurePosixPath
from typing import Annotated

import numpy as np
import typer

from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.faults.runner import PHASES, FaultPlan, Tally, run_round
from covimap.tools.bench.faults.subject import BrokenPromiseError, require
from covimap.tools.evaluation import accuracy
from covimap.tools.synthetic.paths import read_trajectory

_MAX_LOSS = 2.0  # points of auc_3
_CASTLE_PARTS = (
    (*range(4, 10), *range(19, 25)),
    (*range(10, 19), *range(25, 30), *range(4)),
)  # two models, which then meet


@dataclass(frozen=True)
class FaultCase:
    name: str
    parts: list[list[Path]]
    camera: str | None
    truth: dict[str, np.ndarray] | None

    @classmethod
    def read(cls, folder: Path) -> "FaultCase":
        video, camera, truth = DataSet(folder).video, folder / "camera.txt", folder / "truth.txt"
        files = [video] if video else sorted((folder / "images").iterdir())
        return cls(
            folder.name,
            [[files[n] for n in part] for part in _CASTLE_PARTS] if folder.name == "castle" else [files],
            camera.read_text().strip() if camera.exists() else None,
            read_trajectory(truth) if truth.exists() else None,
        )


def _round(case: FaultCase, work: Path, plan: FaultPlan, tally: Tally) -> tuple[int, float | None]:
    """Run one round and print its row. Return the number of images, and auc_3 if there is a truth."""
    before, started = tally.victims.total(), time.monotonic()
    status, models = run_round(work, case.parts, case.camera, plan, tally)
    poses = {PurePosixPath(image.name).stem: image.cam_from_world for image in models[0].images}
    auc = accuracy(poses, case.truth).auc_3 if case.truth else None
    sizes = f"{' + '.join(str(len(model.images)) for model in models)} of {status.images}"
    score = "" if auc is None else f"{auc:.1f}"
    kills = tally.victims.total() - before
    cells = case.name, kills, sizes, status.merges, status.loops_closed, score, round(time.monotonic() - started)
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return status.images, auc


def _print_tally(tally: Tally) -> None:
    print(f"\n{tally.victims.total()} kills, {tally.checks} checks passed")
    print("victims:", ", ".join(f"{name} {kills}" for name, kills in tally.victims.most_common()))
    print("during:", ", ".join(f"{phase} {tally.phases[phase]}" for phase in PHASES))
    for what, seconds in sorted(tally.restarts.items()):
        print(f"restart of {what}: median {statistics.median(seconds):.1f} s, at most {max(seconds):.1f} s")


def main(
    data: Annotated[Path, typer.Argument(exists=True, file_okay=False, help="The folder of the reference sets.")],
    names: Annotated[list[str] | None, typer.Argument(help="Default: castle and office-loop.")] = None,
    kills: Annotated[int, typer.Option(help="Go on with further rounds until there were this many.")] = 200,
    seed: int = 0,
) -> None:
    cases, tally = [FaultCase.read(data / name) for name in names or ("castle", "office-loop")], Tally()
    work, seeds = Path(tempfile.mkdtemp(prefix="covimap-faults-")), count(seed * 1000)
    print("| set | kills | registered | merges | loops | auc_3 | seconds |\n|---|---|---|---|---|---|---|")
    try:
        calm = {case.name: _round(case, work / case.name, FaultPlan(), tally) for case in cases}
        for case in cycle(cases):
            if tally.victims.total() >= kills:
                break
            shutil.rmtree(work / case.name)  # only now, so that a failure leaves its map
            images, auc = _round(case, work / case.name, FaultPlan(next(seeds), random_kills=24, aimed_kills=2), tally)
            calm_images, calm_auc = calm[case.name]
            require(images == calm_images, f"{case.name} has {images} images, and {calm_images} undisturbed")
            require(auc is None or calm_auc is None or auc > calm_auc - _MAX_LOSS, f"{case.name} lost accuracy")
        missed = [phase for phase in PHASES if not tally.phases[phase]]
        require(names or not missed, f"no kill came during: {', '.join(missed)}")
    except BrokenPromiseError as error:
        raise SystemExit(f"{error}\nthe map and the log are in {work}") from None
    finally:
        _print_tally(tally)
    shutil.rmtree(work)


if __name__ == "__main__":
    typer.run(main)
