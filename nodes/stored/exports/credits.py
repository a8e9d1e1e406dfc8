"""Who gave the images of an export, and under which licence."""

from collections import defaultdict

from covimap.nodes.stored.people import name_of, upload_of
from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.tables import UPLOADS


def credits_of(stored: StoredMap, models: list[ModelSnapshot]) -> str:
    """Return the text of a credits file, which is empty if no file of the map came with a licence."""
    if not any(upload.licence for _, upload in UPLOADS.items(stored.ingest)):
        return ""
    streams, files = {stream.name: stream for stream in stored.streams.values()}, defaultdict(set)
    for image in (image for model in models for image in model.images):
        item = streams[image.stream] if image.stream else stored.photos[image.id or 0]
        upload = upload_of(stored.ingest, item)
        person = name_of(stored.ingest, upload.contributor) if upload else None
        files[upload.licence if upload else "", person or "Not named"].add(item.name)
    return "\n".join(
        f"{person}, {licence or 'no licence stated'}\n" + "".join(f"  {name}\n" for name in sorted(names))
        for (licence, person), names in sorted(files.items())
    )
