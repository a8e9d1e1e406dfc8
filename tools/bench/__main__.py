"""Benchmarks on the reference sets. Each prints Markdown rows as it goes. Run nothing else meanwhile."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from covimap.protocol.client import Client
from covimap.tools.bench import ablation as ablations
from covimap.tools.bench import streams as stream_benchmarks
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.running import run

app = typer.Typer(help=__doc__, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Data = Annotated[Path, typer.Argument(exists=True, file_okay=False, help="The folder of the reference sets.")]
Names = Annotated[list[str] | None, typer.Argument(help="Only these.")]


def _print(rows: Iterable[tuple[str, ...]], *header: str) -> None:
    print("| " + " | ".join(header or ("case", "setting", "result")) + " |")
    print("|---" * len(header or "---") + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


@app.command()
def sets(data: Data, names: Names = None) -> None:
    """The whole command on each set: accuracy, time and memory."""

    def rows(work: Path) -> Iterator[tuple[str, ...]]:
        for dataset in map(DataSet, [data / name for name in names] if names else sorted(data.glob("*/"))):
            if dataset.video or (dataset.folder / "images").is_dir():
                name = dataset.folder.name
                done = run(*dataset.arguments(), "--map", work / name, "--export", work / f"{name}-out")
                models = Client(work / name).models()
                sizes = f"{' + '.join(str(len(model.images)) for model in models) or 0} of {done.status['images']}"
                score = (
                    dataset.score({image.name: image.cam_from_world for image in models[0].images}) if models else ""
                )
                yield name, sizes, score, f"{done.seconds:.1f}", f"{done.peak_mb:.0f}"

    with tempfile.TemporaryDirectory() as work:
        _print(rows(Path(work)), "set", "registered", "accuracy", "seconds", "peak MB")


@app.command()
def ablation(data: Data, names: Names = None) -> None:
    """The method's parts, on and off: selection, orders, keyframes, loops."""
    _print(row for name in names or ablations.PARTS for row in ablations.PARTS[name](data))


@app.command()
def streams(data: Data, names: Names = None) -> None:
    """Video: realtime, mixed."""
    parts = {"realtime": stream_benchmarks.realtime, "mixed": stream_benchmarks.mixed}
    with tempfile.TemporaryDirectory() as work:
        _print(row for name in names or parts for row in parts[name](data, Path(work)))


@app.command()
def endurance(data: Data, minutes: int = 60) -> None:
    """Memory, keyframes and pace over a stream that keeps revisiting one room."""
    with tempfile.TemporaryDirectory() as work:
        _print(stream_benchmarks.endurance(data, Path(work), minutes))


if __name__ == "__main__":
    app()
