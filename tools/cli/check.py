"""`covimap check`."""

import json
import sys

from covimap.protocol.errors import CovimapError
from covimap.tools.cli.arguments import Json, Map


def check(map_folder: Map, as_json: Json = False) -> None:
    """Verify a map's store, its stored photos and its invariants. The service may be running."""
    from covimap.nodes.stored.upkeep.checking import check_map
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.plurals import count

    problems = check_map(MapFolder.open(map_folder))
    if as_json:
        print(json.dumps({"sound": not problems, "problems": problems}))
    else:
        print(*problems or [f"{map_folder}: the map is sound"], sep="\n", file=sys.stderr if problems else sys.stdout)
    if problems:
        raise CovimapError(f"{map_folder}: the map is damaged, with {count(len(problems), 'problem')} found")
