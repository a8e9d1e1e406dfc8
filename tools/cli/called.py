"""Run a command for `covimap.reconstruct`. The arguments come as JSON on standard input, which holds any number."""

import json
import sys

from covimap.nodes.system import be_killed_with_parent
from covimap.tools.cli import main

if __name__ == "__main__":
    be_killed_with_parent()
    sys.argv = ["covimap", *json.load(sys.stdin)]
    from covimap.tools.terminal.progress import ProgressDisplay

    ProgressDisplay.drawn_by_the_reader = True
    main()
