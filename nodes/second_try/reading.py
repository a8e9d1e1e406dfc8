"""What a second try reads from a map's stores. It imports no numerical library, so that a whole map costs no time."""

from collections.abc import Mapping
from functools import cache

from covimap.nodes.second_try import neighbours
from covimap.nodes.second_try.planning import Ranking, Standing
from covimap.protocol import tables, verdicts
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import Transaction, reading


def read_standing(folder: MapFolder) -> Standing:
    with reading(folder.store("mapping")) as txn:
        placements, state = tables.PLACEMENTS.by_id(txn), tables.MAPPER.get(txn) or tables.MapperState()
    with reading(folder.store("matching")) as txn:
        failed = [(first, second) for first, second in tables.FAILED_JOBS.keys(txn)]  # the next start tries those
    judgements = verdicts.stored_judgements(folder) if verdicts.is_judged(folder) else []
    weak = [link for judgement in judgements for link in judgement.links if link.weak]
    return Standing(
        {image: known.model for image, known in placements.items() if known.obstacle != "mirrored"},
        frozenset(image for image, known in placements.items() if known.obstacle == "no_parallax"),
        [(max(link.first, link.second), min(link.first, link.second)) for link in weak],
        frozenset([*state.withheld, *failed]),
    )


def read_rankings(folder: MapFolder, standing: Standing, *, learned: bool) -> list[Ranking]:
    with reading(folder.store("ingest")) as txn:
        photos = {image: photo for image, photo in tables.PHOTOS.by_id(txn).items() if image in standing.models}
    rankings = [neighbours.by_order(photos, standing.seekers), neighbours.by_position(photos, standing.seekers)]
    if learned:
        with reading(folder.store("matching")) as txn:
            rankings.append(neighbours.by_vector(tables.LEARNED_VECTORS.by_id(txn), standing.seekers))
    return rankings


def lacking_vectors(folder: MapFolder, standing: Standing) -> list[int]:
    """A member of a cluster needs none, unless it is left over."""
    with reading(folder.store("matching")) as txn:
        wanted = (i for i in sorted(standing.models) if i in standing.seekers or not tables.MEMBERS.has(txn, i))
        return [image for image in wanted if not tables.LEARNED_VECTORS.has(txn, image)]


class StoredMatches:
    """A planner's `Matches`, for the life of a transaction on matching's store."""

    def __init__(self, txn: Transaction) -> None:
        self._txn = txn
        self.view = cache(lambda image: tables.VIEWS.get(txn, image) or tables.View(image))
        self.tries = cache(lambda image: tables.SECOND_TRIES.get(txn, image) or [])

    def partners(self, image: int) -> Mapping[int, int]:
        tried = sorted(self.view(image).tried)
        pairs = ((other, tables.PAIRS.get(self._txn, max(image, other), min(image, other))) for other in tried)
        return {other: len(pair.matches) for other, pair in pairs if pair}
