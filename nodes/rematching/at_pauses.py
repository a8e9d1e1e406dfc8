"""The process of the second try under `launch`: it works whenever the map has come to rest."""

import time

from covimap.nodes.rematching.session import RematchingSession
from covimap.nodes.sfm.matching.rematching.options import Effort
from covimap.protocol import verdicts
from covimap.protocol.folder import MapFolder

_POLL_S = 0.5
_AT_REST_S = 2.0  # without a commit; the mapper refines after one second


def main(folder: MapFolder, effort: Effort) -> None:
    second_try = RematchingSession(folder, effort)
    changed_at, seen, done = 0.0, None, None
    while True:
        with verdicts.viewing(folder) as views:
            state = verdicts.state_of(views), verdicts.is_judged(folder)  # the verdict names the weak links
        if state != seen:
            seen, changed_at = state, time.monotonic()
        elif state != done and time.monotonic() - changed_at > _AT_REST_S and not second_try.has_input():
            done = state if second_try.run() else None
        time.sleep(_POLL_S)
