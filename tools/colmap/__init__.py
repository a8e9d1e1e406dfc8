"""`covimap-colmap`: COLMAP's command line, with covimap's features, matching and mapping behind it."""

import logging
import os
import sys
import zlib  # noqa: F401  (before pycolmap, whose own copy would take over some of its symbols and corrupt the heap)
from importlib import import_module

from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.colmap.options import Options
from covimap.tools.terminal.signals import Stopped, stop_on_signals

# Callers read this to choose how they spell options. Every spelling from 3.8 to 4.2 is taken.
_VERSION = "COLMAP 3.11.1 -- the command line, as covimap-colmap offers it"
_COMMANDS = {  # the module and the function of each
    "automatic_reconstructor": "automatic.reconstruct",
    "bundle_adjuster": "adjusting.adjust",
    "exhaustive_matcher": "matching.match",
    "feature_extractor": "extracting.extract_features",
    "global_mapper": "mapping.map_images",
    "image_undistorter": "converting.undistort",
    "mapper": "mapping.map_images",
    "model_aligner": "aligning.align",
    "model_converter": "converting.convert",
    "point_triangulator": "mapping.triangulate_points",
    "sequential_matcher": "matching.match",
    "spatial_matcher": "matching.match",
    "vocab_tree_matcher": "matching.match",
}
_HELP = "-h", "--help", "help", "--version", "version"


def _dispatch(command: str, words: list[str]) -> None:
    if command not in _COMMANDS:
        raise UsageError(f"the command {command!r} is not supported; `covimap-colmap -h` lists those that are")
    module, function = _COMMANDS[command].split(".")
    run = getattr(import_module(f"{__name__}.{module}"), function)
    if {"-h", "--help"} & set(words):
        print(_VERSION, f"covimap-colmap {command}: {run.__doc__}", sep="\n\n")
    else:
        run(Options(words))


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="%(message)s")
    command, *words = sys.argv[1:] or ["-h"]
    if command in _HELP:
        print(_VERSION, "", "Usage: covimap-colmap COMMAND [--option value]...", "", "Available commands:", sep="\n")
        print(*(f"  {name}" for name in _COMMANDS), sep="\n")
        return
    stop_on_signals()
    try:
        _dispatch(command, words)
    except CovimapError as error:
        print("covimap-colmap:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except Stopped:
        sys.exit("covimap-colmap: interrupted")
