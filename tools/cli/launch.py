"""`covimap launch`."""

import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from covimap.launch.quality import Quality
from covimap.tools.cli.arguments import Learned, Map, NoPositionPriors, Port, Preset
from covimap.tools.terminal.signals import Stopped

_IDLE_TICK_S = 0.5


def _print_defaults(wanted: bool) -> None:
    if wanted:
        from covimap.launch.schema import read_launch_file, to_toml

        print(to_toml(read_launch_file(None)), end="")
        raise typer.Exit


def launch(
    map_folder: Map,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A launch file.", readable=False)] = None,
    port: Port = None,
    host: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Any but loopback needs tokens.")] = None,
    quality: Preset = Quality.DEFAULT,
    learned: Learned = False,
    no_position_priors: NoPositionPriors = False,
    defaults: Annotated[
        bool, typer.Option("--defaults", help="Print every option's default.", callback=_print_defaults, is_eager=True)
    ] = False,
) -> None:
    """Run the service until Ctrl-C. It has an upload page and a viewer."""
    import msgspec

    from covimap.launch.schema import read_launch_file
    from covimap.launch.supervisor import Service
    from covimap.nodes.gateway.listening import address, listen, resolve_options
    from covimap.tools.feeding.feeder import Feeder
    from covimap.tools.feeding.sessions import follow, listed_feeds, listed_watches
    from covimap.tools.terminal.downloads import fetch_weights
    from covimap.tools.terminal.reports import say

    settings = read_launch_file(file, quality)
    settings = settings.without_position_priors() if no_position_priors else settings
    settings = settings.with_learned() if learned else settings
    feeds = [replace(feed, patient=True) for feed in listed_feeds(settings)]
    watches = listed_watches(settings)
    gateway = resolve_options(settings.gateway, host, port) if settings.gateway.enabled else settings.gateway
    settings = msgspec.structs.replace(settings, gateway=gateway)
    try:
        fetch_weights(settings)
        with (
            listen(gateway) if gateway.enabled else nullcontext() as listener,
            Service(map_folder, settings, front=True, listener=listener) as service,
            Feeder(service.folder, service.check) as feeder,
        ):
            feeder.feeds.requester.outlasts_full_disk = True
            where = f" at {address(listener, gateway)}" if listener else ""
            feeder.say(f"serving {map_folder}{where}; add images with `covimap feed`, stop with Ctrl-C")
            feeder.feed(feeds, to_the_end=False)
            if watches:
                follow(feeder, watches)
            while True:
                feeder.tick()
                time.sleep(_IDLE_TICK_S)
    except Stopped:
        say("stopped")
