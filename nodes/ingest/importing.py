"""Take in an image of another map. Its features wait here until extraction has taken them over."""

from msgspec.structs import replace

from covimap.nodes.ingest.catalogue import Catalogue
from covimap.nodes.ingest.owners import Owners
from covimap.protocol import tables
from covimap.protocol.codec import unpack
from covimap.protocol.messages import Import, Receipt
from covimap.protocol.node import Node
from covimap.protocol.store import reading


def import_photo(node: Node, catalogue: Catalogue, owners: Owners, request: Import) -> Receipt:
    item, photo = request.item, unpack(request.item.photo, tables.Photo)
    drop_taken_features(node)
    if (image := catalogue.find(photo.digest)) is not None and (known := tables.PHOTOS.get(node.txn, image)):
        return Receipt(request.ticket, known.name, "duplicate", image)
    if cause := owners.objection(photo.digest, None):
        return Receipt(request.ticket, photo.name, "rejected", cause=cause)
    photo = replace(photo, name=catalogue.unused(photo.name), refused=())
    image = catalogue.add(photo, item.data, item.mask, item.features)
    node.count("images")
    return Receipt(request.ticket, photo.name, "accepted", image)


def drop_taken_features(node: Node) -> None:
    if waiting := list(tables.IMPORTED_FEATURES.keys(node.txn)):
        with reading(node.folder.store("extraction")) as extraction:
            for key in waiting:
                if tables.KEYPOINTS.has(extraction, *key):
                    tables.IMPORTED_FEATURES.delete(node.txn, *key)
