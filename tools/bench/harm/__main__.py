"""Map seeded variations of ordinary sets with each optional mechanism on and off. Run nothing else meanwhile."""

import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from covimap.launch.system import usable_cores
from covimap.tools.bench.harm.trials import MECHANISMS, Trial, hold_trials

# Every set whose whole map is right, and so can be the reference.
ORDINARY = (
    *("seneca", "euroc", "kitti-00", "gold-cape", "caliterra", "village", "kitchen", "bronze-head"),
    *("castle", "lund", "rtk", "copr", "oats", "brighton", "chair", "dinosaur", "kitti-06-stereo", "kitti-07"),
    *("office-loop", "phone-desk", "corridor", "fountain", "entry", "flat-360", "sacre-coeur"),
)


def _find(name: str, folders: list[Path]) -> Path:
    if found := next((folder / name for folder in folders if (folder / name).is_dir()), None):
        return found
    raise typer.BadParameter(f"none of the --data folders holds the set {name}")


def main(
    work: Annotated[Path, typer.Argument(help="Keeps each set's map and matches for later runs.")],
    data: Annotated[list[Path], typer.Option(help="A folder that holds sets. May be repeated.")],
    names: Annotated[list[str] | None, typer.Option("--set", help="Only these sets.")] = None,
    first_seed: int = 0,
    variations: Annotated[int, typer.Option(min=1)] = 300,
    strangers: Annotated[str, typer.Option(help="The set that unrelated photos come from.")] = "oxford-flickr",
    processes: Annotated[int, typer.Option(min=1)] = usable_cores(),
) -> None:
    """The sets take turns, and each seed gives one variation."""
    folders, seeds = [_find(name, data) for name in names or ORDINARY], range(first_seed, first_seed + variations)
    shares = [[seed for seed in seeds if seed % len(folders) == turn] for turn in range(len(folders))]
    work.mkdir(parents=True, exist_ok=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    trials: list[Trial] = []
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for found in pool.map(partial(hold_trials, work=work, strangers=_find(strangers, data)), folders, shares):
            trials += found
            for trial in found:
                for mechanism in (mechanism for mechanism in MECHANISMS if trial.effect(mechanism) == "harms"):
                    print(f"{trial.name}: {trial.outcome}; without {mechanism}, {trial.without[mechanism]}", flush=True)
    _print_summary(trials)


def _print_summary(trials: list[Trial]) -> None:
    print("\n| mechanism | helps | trades | harms | share of the mapper's time |\n|---|---|---|---|---|")
    total_s = sum(trial.total_s for trial in trials)
    for mechanism in MECHANISMS:
        effects = Counter(trial.effect(mechanism) for trial in trials)
        share = sum(trial.seconds.get(mechanism, 0.0) for trial in trials) / total_s
        print(f"| {mechanism} | {effects['helps']} | {effects['trades']} | {effects['harms']} | {share:.1%} |")
    harmed = sum(any(trial.effect(mechanism) == "harms" for mechanism in MECHANISMS) for trial in trials)
    placed = sum(trial.outcome.placed for trial in trials)
    print(f"\n{harmed} of {len(trials)} variations ({harmed / len(trials):.1%}) are better with some mechanism off.")
    print(
        f"With everything on, {placed} of {sum(trial.images for trial in trials)} images are placed rightly, at a mean "
        f"AUC@10 of {fmean(trial.auc_10 for trial in trials):.1f}, in {total_s:.0f} processor seconds of the mapper."
    )
    print("\n| maps | `good` | not `good` |\n|---|---|---|")
    for words, right in (("right", True), ("neither", None), ("wrong", False)):
        good = [t.quality.verdict == "good" for t in trials if t.quality and t.outcome.is_right is right]
        print(f"| {words} | {sum(good)} | {len(good) - sum(good)} |")


if __name__ == "__main__":
    typer.run(main)
