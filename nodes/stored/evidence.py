"""Tell whether anything has changed that a model's verdict depends on, without reading its features."""

from hashlib import blake2b

from msgspec.structs import replace

from covimap.nodes.stored.reader import StoredMap
from covimap.protocol import tables
from covimap.protocol.codec import pack


def digest_of_evidence(stored: StoredMap, model: int) -> bytes:
    """Return a digest of a model's images, cameras and pairs, and of the images outside that it matches.

    Observations and matches count by their sizes. They do not change otherwise without a pose changing too.
    """
    images, pairs, placements = stored.members[model], stored.pairs_by_model[model], stored.remaining
    cameras = sorted({placements[image].camera for image in images})
    outsiders = sorted({image for pair in pairs for image in pair}.difference(images))
    matching = stored.txn("matching")
    evidence = (
        [(stored.photos[i], placements[i], tables.OBSERVATIONS.size(stored.mapping, i)) for i in images],
        [tables.MOVING.size(stored.mapping, image) for image in images if stored.photos[image].frame],
        [replace(stored.calibrations[camera], images=None) for camera in cameras],  # other models count in that
        [(pair, tables.PAIRS.size(matching, *pair), pair in stored.withheld) for pair in pairs],
        [(stored.photos[i].name, placements[i].obstacle, placements[i].fits_flipped) for i in outsiders],
    )
    return blake2b(pack(evidence), digest_size=16).digest()
