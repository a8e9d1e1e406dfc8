"""`covimap worker`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from covimap.protocol.errors import UsageError
from covimap.tools.terminal.signals import Stopped


class PoolChoice(StrEnum):
    EXTRACTION = "extraction"
    MATCHING = "matching"


def worker(
    work: Annotated[PoolChoice, typer.Argument(metavar="(extraction|matching)", help="Which jobs to take.")],
    connect: Annotated[str, typer.Option(metavar="ENDPOINT", help="The service, as in tcp://mapper.example:7420.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="A key from `covimap keys`.", readable=False)],
    cores: Annotated[int, typer.Option(metavar="N", min=0, max=256, help="Jobs to do at once; 0: one per core.")] = 1,
) -> None:
    """Work for a service on another machine, until Ctrl-C."""
    from covimap.launch.cluster.agent import Agent
    from covimap.launch.cluster.keys import read_worker_key
    from covimap.launch.cluster.messages import MAX_WORKERS
    from covimap.launch.cluster.options import Address
    from covimap.launch.system import usable_cores

    try:
        address = Address.parse(connect)
    except ValueError as error:
        raise UsageError(f"--connect: {error}") from None
    try:
        Agent(work.value, address, read_worker_key(key), cores or min(usable_cores(), MAX_WORKERS)).run()
    except Stopped:
        print("stopped", file=sys.stderr)
