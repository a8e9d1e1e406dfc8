"""Map hundreds of short excerpts, and list those that fail."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from covimap.tools.bench.excerpts.cutting import PLANS, Footage
from covimap.tools.bench.excerpts.scoring import judge


def main(
    data: Annotated[Path, typer.Argument(exists=True, file_okay=False, help="The folder of the reference sets.")],
    names: Annotated[list[str] | None, typer.Argument(help="Only these sets.")] = None,
    draw: Annotated[int, typer.Option(help="Another number gives other excerpts.")] = 0,
    review: Annotated[bool, typer.Option(help="Ask for second opinions, as by default.")] = True,
    cache: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the matches here for next time.")] = None,
) -> None:
    print("| set | excerpts | failed | median error over the reference's |\n|---|---|---|---|")
    failures = []
    with tempfile.TemporaryDirectory() as scratch:
        (folder := cache or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for name in names or PLANS:
            source = Footage(data / name, folder)
            outcomes = [judge(source, excerpt, review=review) for excerpt in source.excerpts(draw)]
            failures += (failed := [outcome for outcome in outcomes if outcome.failure])
            causes = "; ".join(f"{n} {cause}" for cause, n in Counter(outcome.failure for outcome in failed).items())
            ratio = np.nanmedian([outcome.error / outcome.reference_error for outcome in outcomes])
            print(f"| {name} | {len(outcomes)} | {causes or 0} | {ratio:.2f} |", flush=True)
    for o in failures:
        print(f"{o.excerpt.name}: {o.failure}; {o.posed} of {o.possible}, {o.error:.3f} m for {o.reference_error:.3f}")


if __name__ == "__main__":
    typer.run(main)
