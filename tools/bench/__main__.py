"""Benchmarks on the reference sets. Each prints Markdown rows as it goes. Run nothing else meanwhile."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Annotated

import typer

from covimap.launch.quality import Quality
from covimap.protocol.client import Client
from covimap.tools.bench import ablation as ablations
from covimap.tools.bench import alarms, plots
from covimap.tools.bench import pauses as pausing
from covimap.tools.bench import peer as peers
from covimap.tools.bench import positions as georeferencing
from covimap.tools.bench import robots as robot_benchmarks
from covimap.tools.bench import scale as scaling
from covimap.tools.bench import streams as stream_benchmarks
from covimap.tools.bench.control import leave_one_out
from covimap.tools.bench.datasets import DataSet, Score
from covimap.tools.bench.running import Run, run
from covimap.tools.bench.startup import start_up
from covimap.tools.bench.workers import simulate

app = typer.Typer(help=__doc__, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Data = Annotated[Path, typer.Argument(exists=True, file_okay=False, help="The folder of the reference sets.")]
Names = Annotated[list[str] | None, typer.Argument(help="Only these.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result, as in plot.png.")]
Keep = Annotated[Path | None, typer.Option(metavar="DIR", help="Work in this new folder, and keep it.")]


def _print(rows: Iterable[tuple[str, ...]], *header: str) -> None:
    print("| " + " | ".join(header or ("case", "setting", "result")) + " |")
    print("|---" * len(header or "---") + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


@app.command()
def sets(
    data: Data,
    names: Names = None,
    quality: Quality = Quality.DEFAULT,
    seeds: Annotated[int, typer.Option(min=1, help="Runs of each set.")] = 1,
    learned: bool = False,
    keep: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the maps here, as NAME-SEED.map.")] = None,
) -> None:
    """The whole command on each set: the median and the worst accuracy, and the median time and memory."""

    def once(dataset: DataSet, seed: int) -> tuple[Score, list[int], Run]:
        with tempfile.TemporaryDirectory() as work:
            folder = (keep or Path(work)) / f"{dataset.folder.name}-{seed}.map"
            options = "--quality", quality, "--seed", seed, "--no-position-priors", *["--learned"] * learned
            done = run(*dataset.arguments(), *options, "--map", folder, "--export", Path(work, "out"))
            models = Client(folder).models()
        poses = {image.name: image.cam_from_world for model in models[:1] for image in model.images}
        return dataset.score(poses), [len(model.images) for model in models], done

    def rows() -> Iterator[tuple[str, ...]]:
        for dataset in map(DataSet, [data / name for name in names] if names else sorted(data.glob("*/"))):
            if dataset.video or (dataset.folder / "images").is_dir():
                scores, sizes, runs = zip(*(once(dataset, seed) for seed in range(seeds)), strict=True)
                fewest = f"{' + '.join(map(str, min(sizes))) or 0} of {runs[0].status['images']}"
                cost = f"{median(r.seconds for r in runs):.1f}", f"{median(r.peak_mb for r in runs):.0f}"
                yield dataset.folder.name, fewest, str(Score.median(scores)), str(Score.worst(scores)), *cost

    _print(rows(), "set", "registered, at worst", "median", "worst", "seconds", "peak MB")


@app.command()
def peer(data: Data, names: Names = None, plot: Plot = None, keep: Keep = None) -> None:
    """covimap against COLMAP's two mappers: time by stage, memory, registered images and accuracy."""
    results: list[peers.Result] = []

    def rows(work: Path) -> Iterator[tuple[str, ...]]:
        for name in names or peers.CASES:
            case = peers.CASES.get(name, peers.Case("sequential" if DataSet(data / name).video else "exhaustive"))
            for r in peers.compare(DataSet(data / name), case, work / name):
                results.append(r)
                stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in r.stages.items())
                cost = f"{r.seconds:.1f}", f"{r.processor_s:.0f}", stages, f"{r.peak_mb:.0f}"
                yield name, r.program, *cost, str(r.features), str(r.pairs), r.registered, r.accuracy, r.recall

    with tempfile.TemporaryDirectory() as work:
        columns = "seconds", "processor s", "stages", "peak MB", "features", "pairs", "registered", "accuracy", "recall"
        _print(rows(keep or Path(work)), "set", "program", *columns)
    print()
    _print(((name, what, f"{ratio:.1f}") for name, what, ratio in peers.ratios(results)), "set", "of", "times faster")
    if plot:
        plots.against_peer(results, plot)


@app.command()
def scale(images: Annotated[int, typer.Option(min=100)] = 16_000, plot: Plot = None, keep: Keep = None) -> None:
    """Processor milliseconds for an image as a synthetic map grows: in each sixteenth, and (so far)."""
    with tempfile.TemporaryDirectory() as work:
        growth = scaling.grow((keep or Path(work)) / "collection.map", images)
    _print(growth.rows(images, images // 16), "images", *scaling.NODES, "peak MB")
    print(f"\n{growth.outcome}; the last refinement took {growth.refining_s:.0f} processor seconds")
    print(f"a restarted service had posed a new photo after {growth.restart_s:.1f} s")
    if plot:
        plots.against_size(growth, images, plot)


@app.command()
def pauses(data: Data, name: str = "seneca", keep: Keep = None) -> None:
    """Processor seconds of the whole service for one more photo, with all that its pause sets off."""
    with tempfile.TemporaryDirectory() as temporary:
        work = keep or Path(temporary)
        rows = chain(pausing.beside_models(work), pausing.one_at_a_time(DataSet(data / name), work))
        _print(rows, "case", "mean", "median", "by process")


@app.command()
def verdict(
    maps: Annotated[list[Path], typer.Argument(help="Maps named NAME.map or NAME-variant.map, or folders of them.")],
    inputs: Annotated[list[Path], typer.Option(help="A folder that holds sets or cases by NAME. May be repeated.")],
) -> None:
    """Missed and false alarms of the verdict on stored maps, which are judged afresh and left as they are."""
    done: list[alarms.Trial] = []

    def rows() -> Iterator[tuple[str, ...]]:
        for trial in alarms.trials(maps, inputs):
            done.append(trial)
            yield trial.row()

    _print(rows(), "map", "truth", "accuracy", "verdict", "findings, with remarks in brackets", "cost")
    print()
    _print(alarms.rates(done), "rate", "result")


@app.command()
def startup(data: Data) -> None:
    """How soon a warm command answers, and starts to work."""
    with tempfile.TemporaryDirectory() as work:
        _print(start_up(data / "castle" / "images", Path(work)), "case", "seconds")


@app.command()
def ablation(data: Data, names: Names = None) -> None:
    """The method's parts, on and off: selection, orders, retrieval, keyframes, loops."""
    _print(row for name in names or ablations.PARTS for row in ablations.PARTS[name](data))


@app.command()
def positions(
    data: Data,
    names: Names = None,
    seeds: Annotated[int, typer.Option(min=1, help="Draws of the noise that is added.")] = 1,
    maps: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep each set's map here, and reuse it.")] = None,
) -> None:
    """Positions as priors, scored on what the mapper was not given: rtk, kitti-00, castle, seneca."""

    def rows(work: Path) -> Iterator[tuple[str, ...]]:
        for name in names or georeferencing.CASES:
            yield from ((name, *row) for row in georeferencing.measure(DataSet(data / name), work, seeds))

    with tempfile.TemporaryDirectory() as work:
        _print(rows(maps or Path(work)))


@app.command()
def control(
    data: Data,
    maps: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the maps here, and reuse them.")] = None,
) -> None:
    """Ground control on copr: each point left out in turn, and COLMAP's map of the same marks."""
    with tempfile.TemporaryDirectory() as work:
        _print(leave_one_out(data / "copr", maps or Path(work)))


@app.command()
def robots(data: Data, names: Names = None) -> None:
    """Rigs, pushed frames and following: rigs, stereo, pushed, following."""
    with tempfile.TemporaryDirectory() as work:
        parts = robot_benchmarks.PARTS
        _print(row for name in names or parts for row in parts[name](data, Path(work)))


@app.command()
def streams(data: Data, names: Names = None) -> None:
    """Video: realtime, crowded, enlarged, drive, mixed. A name may be repeated."""
    parts = {
        "realtime": stream_benchmarks.realtime,
        "crowded": stream_benchmarks.crowded,
        "enlarged": stream_benchmarks.enlarged,
        "drive": stream_benchmarks.drive,
        "mixed": stream_benchmarks.mixed,
    }

    def rows() -> Iterator[tuple[str, ...]]:
        for name in names or parts:
            with tempfile.TemporaryDirectory() as work:
                yield from parts[name](data, Path(work))

    _print(rows())


@app.command()
def workers(data: Data, name: str = "seneca", quality: Quality = Quality.BEST, photos: int = 80) -> None:
    """Simulated: the real nodes, with matching workers that only wait for as long as each job once took."""
    with tempfile.TemporaryDirectory() as work:
        rows = simulate(DataSet(data / name), photos, quality, Path(work))
        _print(rows, "workers", "photos a second matched", "and mapped", "the mapper is busy", "jobs", "not recorded")


@app.command()
def endurance(data: Data, minutes: int = 60) -> None:
    """Memory, keyframes and pace over a stream that keeps revisiting one room."""
    with tempfile.TemporaryDirectory() as work:
        _print(stream_benchmarks.endurance(data, Path(work), minutes))


if __name__ == "__main__":
    app()
