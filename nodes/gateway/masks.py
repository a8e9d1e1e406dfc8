"""Give each file of an upload its masks."""

from collections import Counter

from fastapi import HTTPException

from covimap.nodes.gateway.receiving import FIELD, MASK, MASKS, Received
from covimap.protocol.feeding.masks import MaskNames

_MAX_COMMON = 2  # `covimap feed` sends a file's own and the feed's


def with_masks(received: list[Received]) -> list[tuple[Received, list[Received]]]:
    """Pair each file with its masks. A mask that names no file, or several, fails the whole request."""
    named = {file.name: file for file in received if file.field == MASKS}
    common, names = [file for file in received if file.field == MASK], MaskNames(named)
    counts = Counter((file.field, file.name) for file in received)
    if len(common) > _MAX_COMMON:
        raise HTTPException(400, f"`{MASK}` is for all files; send the masks of single ones in the field `{MASKS}`")
    files = [(file, list(names.of(file.name))) for file in received if file.field == FIELD]
    if spare := sorted(set(named).difference(*(own for _, own in files))):
        raise HTTPException(
            400, f"the mask {spare[0]} is named after no file of this request, as a.jpg.png is after a.jpg"
        )
    for file, own in files:
        if own and (counts[FIELD, file.name] > 1 or counts[MASKS, own[0]] > 1):
            shared = file.name if counts[FIELD, file.name] > 1 else own[0]
            raise HTTPException(
                400, f"several files of this request are named {shared}, so masks cannot be told apart; send each alone"
            )
    return [(file, [named[name] for name in own[:1]] + common) for file, own in files]
