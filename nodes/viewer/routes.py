"""What the page asks of the viewer. None of it is public, and all of it only reads."""

import threading
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import APIRouter, HTTPException, Path, Query, Response

from covimap.nodes.stored.originals import thumbnail
from covimap.nodes.viewer.source import ViewerData
from covimap.protocol.folder import MapFolder

Found = TypeVar("Found")
Id = Annotated[int, Path(ge=0, lt=2**63)]
_MAX_UNPLACED = 6  # the list of photos has the rest
_KEEP_PICTURE = {"Cache-Control": "private, max-age=86400"}  # an id is never given to another image of the map


def _json(value: Any) -> Response:
    return Response(msgspec.json.encode(value), media_type="application/json")


def _found(value: Found | None) -> Found:
    if value is None:
        raise HTTPException(404, "the map does not hold this")
    return value


def viewer_routes(folder: MapFolder, source: ViewerData) -> APIRouter:
    router = APIRouter(prefix="/viewer/data")
    decoding = threading.Semaphore(2)  # each holds a whole photo in memory

    @router.get("/models/{model}")
    def scene(model: Id, known: str = "") -> Response:
        listed = source.snapshot(refresh=True).contributions
        if listed.version == known:
            return Response(status_code=204)
        unplaced = [entry for entry in listed.entries if entry.fate == "unplaced"]
        rest = {"version": listed.version, "unplaced": unplaced[:_MAX_UNPLACED], "unplaced_count": len(unplaced)}
        return _json(_found(source.scene(model)).describe() | rest)

    @router.get("/models/{model}/layer")
    def layer(model: Id, name: str) -> Response:
        encoded = _found(_found(source.scene(model)).layers.get(name)).encoded()
        return Response(encoded, media_type="application/octet-stream")

    @router.get("/images/{image}")
    def selection(image: Id) -> Response:
        models = source.snapshot_with(image).models.values()
        model = _found(next((model.id for model in models if any(each.id == image for each in model.images)), None))
        return _json(_found(_found(source.scene(model)).select(image)))

    @router.get("/images/{image}/picture")
    def picture(image: Id, side: Annotated[int, Query(ge=16, le=1024)]) -> Response:
        with decoding:
            return Response(_found(thumbnail(folder, image, side)), headers=_KEEP_PICTURE, media_type="image/jpeg")

    return router
