"""`covimap keys`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The launch file's cluster.keys.", readable=False)],
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...", help="One for each worker machine.")] = None,
) -> None:
    """Make keys for workers on other machines. The service gets its own if it has none."""
    from covimap.launch.cluster.keys import make_keys

    for path in make_keys(folder, names or []):
        print(f"made and allowed {path}; give it to `covimap worker --key`", file=sys.stderr)
    print(f"the service's keys are in {folder}; name it as cluster.keys in the launch file", file=sys.stderr)
