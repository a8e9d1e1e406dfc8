"""The command line. Each command's file imports what it needs when it is called, so that `--help` answers at once."""

import atexit
import gc
import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import lmdb
import typer
from typer.core import TyperGroup

from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.cli import (
    backup,
    check,
    control,
    demo,
    end,
    export,
    feed,
    follow,
    invite,
    keys,
    launch,
    locate,
    map_database,
    merge,
    remove,
    report,
    run,
    status,
    view,
    worker,
)
from covimap.tools.terminal.pipes import outlast_readers
from covimap.tools.terminal.signals import Stopped, stop_on_signals


class _Commands(TyperGroup):
    """Words a bad value plainly. Newer versions of typer pass on pydantic's messages, which are for programmers."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            cause = error.message.removeprefix("Value error, ").partition(", unable to parse")[0]
            error.message = cause.replace("Input should be", "it must be", 1)
            raise


app = typer.Typer(
    cls=_Commands,
    help="Streaming structure from motion: one growing, durable map of camera poses and 3D points.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    run.run,
    launch.launch,
    feed.feed,
    status.status,
    report.report,
    export.export,
    locate.locate,
    follow.follow,
    end.end,
    view.view,
    control.control,
    invite.invite,
    remove.remove,
    merge.merge,
    check.check,
    backup.backup,
    map_database.map_database,
    keys.keys,
    worker.worker,
    demo.demo,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("covimap", version("covimap"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _dispatch() -> None:
    """Run the command. A plain `status` bypasses typer's parser, which loads more slowly than that command runs."""
    match sys.argv[1:]:
        case ["status", "--map", folder, *flags] | ["status", *flags, "--map", folder] if flags in ([], ["--json"]):
            status.status(Path(folder), as_json=bool(flags))
        case ["run" | "launch", _, *_] as words if not {"-h", "--help", "--defaults"} & {*words}:
            from covimap.launch.forks import Forks

            Forks.prepare()
            app()
        case _:
            app()


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores belong to the service
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)  # or the interpreter would search them all once more
    outlast_readers()
    logging.basicConfig(format="%(message)s")
    stop_on_signals()
    try:
        _dispatch()
    except CovimapError as error:
        print("covimap:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except lmdb.Error as error:
        print(f"covimap: cannot read the map: {error}; `covimap check` says what is damaged", file=sys.stderr)
        sys.exit(1)
    except Stopped:
        print("covimap: interrupted; what was stored is kept, and the same command goes on from there", file=sys.stderr)
        sys.exit(1)
