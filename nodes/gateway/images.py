"""The routes that list, remove and approve uploads."""

from typing import Annotated

import msgspec
from anyio import to_thread
from fastapi import APIRouter, HTTPException, Query, Request, Response

from covimap.nodes.gateway.access import Role
from covimap.nodes.gateway.backend import Backend
from covimap.nodes.gateway.receiving import Received
from covimap.nodes.gateway.records import Outcome, Record, State, record_of, waiting_item
from covimap.nodes.gateway.routes import answer, gives
from covimap.nodes.stored.originals import reduced
from covimap.nodes.stored.people import VIDEO, contributor_named, ids_sent_by
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.images import image_failures
from covimap.protocol import messages, tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.people import NOBODY, WAITING, Waiting


class Records(msgspec.Struct):
    """`next` is the `offset` of the following page, if there is one."""

    images: list[Record]
    total: int
    next: int | None


def _may_see(request: Request, owner: int) -> bool:
    return bool(request.state.role == Role.ADMIN or request.state.contributor == owner)


def waiting_ids(stored: StoredMap, contributor: int | None) -> list[str]:
    """Return the ids of a contributor's waiting uploads or of all, the oldest first."""
    numbers = (key[-1] for key in tables.HELD.keys(stored.ingest, *([] if contributor is None else [contributor])))
    times = {n: item.upload.time for n in numbers if (item := tables.QUEUE.get(stored.ingest, n))}
    return [f"{WAITING}{number}" for number in sorted(times, key=times.__getitem__)]


def _listed(stored: StoredMap, request: Request, contributor: str | None) -> list[int | str]:
    """A contributor sees everyone's files in the map, but only their own that wait, and nobody's name but theirs."""
    admin, own = request.state.role == Role.ADMIN, request.state.contributor
    if contributor is None:
        ids: list[int | str] = [image for image, photo in stored.photos.items() if not photo.frame]
        ids += [f"{VIDEO}{number}" for number in stored.streams]
        return [*ids, *(waiting_ids(stored, None if admin else own) if admin or own != NOBODY else ())]
    number = own if contributor == "me" and own != NOBODY else contributor_named(stored.ingest, contributor)
    if not (admin or (number and number == own)):
        raise HTTPException(403, "only the admin token may list another's files; a personal token has `me`")
    if number is None:
        raise HTTPException(404, "no contributor has this name")
    return [
        *sorted(ids_sent_by(stored.ingest, number), key=lambda id: (isinstance(id, str), id)),
        *waiting_ids(stored, number),
    ]


def image_routes(folder: MapFolder, backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1/images")

    def find(request: Request, id: str) -> tuple[Record, int]:
        with StoredMap.open(folder) as stored:
            found = record_of(stored, id, image_failures(stored))
        if found is None or (found[0].state == "waiting" and not _may_see(request, found[1])):
            raise HTTPException(404, "no image has this id")
        return _as_seen_by(request, *found), found[1]

    def _as_seen_by(request: Request, record: Record, owner: int) -> Record:
        return record if _may_see(request, owner) else msgspec.structs.replace(record, contributor=None, sent=None)

    def waiting(id: str) -> Waiting:
        with StoredMap.open(folder) as stored:
            if (item := waiting_item(stored, id)) is None:
                raise HTTPException(404, "no upload waits under this id")
        return item

    @router.get("", responses=gives(Records))
    def images(
        request: Request,
        contributor: Annotated[str | None, Query(description="A name, or `me`.")] = None,
        state: State | None = None,
        model: int | None = None,
        folder_: Annotated[str, Query(alias="folder", description="Only the names below this.")] = "",
        offset: Annotated[int, Query(ge=0)] = 0,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    ) -> Response:
        """The photos in their order of arrival, then the videos, then the uploads that wait. Poses are left out."""
        prefix = f"{folder_.strip('/')}/" if folder_ else ""
        with StoredMap.open(folder) as stored:
            ids, failures = _listed(stored, request, contributor), image_failures(stored)
            ids = [id for id in ids if str(id).startswith(WAITING)] if state == "waiting" else ids
            found = filter(None, (record_of(stored, str(id), failures, pose=False) for id in ids))
            records = [_as_seen_by(request, record, owner) for record, owner in found if record.name.startswith(prefix)]
        records = [r for r in records if state in (None, r.state) and model in (None, r.model)]
        end = offset + limit
        return answer(Records(records[offset:end], len(records), end if end < len(records) else None))

    @router.get("/{id}", responses=gives(Record))
    async def image(request: Request, id: str) -> Response:
        """An image's state, and its pose or the reason that it has none."""
        return answer(find(request, id)[0])

    @router.delete("/{id}", responses=gives(Record))
    async def remove(request: Request, id: str, bar: bool = False, name: str | None = None) -> Response:
        """Take out a photo or a video, with all that rests on it. A personal token may withdraw its own.

        With `bar`, the file is refused from then on. With `name`, nothing is removed unless the file has that name.
        """
        record, owner = find(request, id)
        if request.state.role != Role.ADMIN and (bar or owner != request.state.contributor):
            raise HTTPException(403, "only the admin token may bar a file, or remove another's")
        if name not in (None, record.name):
            raise HTTPException(409, f"this id is that of {record.name}")
        await backend.tell(*messages.removal_of(record.id, bar=bar))
        return answer(Record(record.id, record.name, "removed"))

    @router.post("/{id}/approval", responses=gives(Outcome))
    async def approve(request: Request, id: str) -> Response:
        """Take a waiting upload into the map. Safe to repeat."""
        if (record := find(request, id)[0]).state != "waiting":
            return answer(Outcome(record.name, record.id, "duplicate", ""))
        return answer(Outcome.of(await backend.approve(int(id.removeprefix(WAITING)), waiting(id))))

    @router.get("/{id}/location", responses=gives(messages.Localisation))
    async def location(id: str) -> Response:
        """Where a waiting photo would lie in the map."""
        item = waiting(id)
        if item.is_video:
            return answer(messages.Localisation(item.name, "rejected", "only a photo can be located"))
        return answer(await backend.locate(Received(item.name, folder.waiting / item.file_name), item.camera))

    @router.get("/{id}/picture", response_class=Response)
    async def picture(id: str) -> Response:
        """A reduced copy of a waiting photo."""
        jpeg = await to_thread.run_sync(reduced, folder.waiting / waiting(id).file_name, 640, limiter=backend.decoding)
        if jpeg is None:
            raise HTTPException(404, "it has no picture")
        return Response(jpeg, media_type="image/jpeg")

    return router
