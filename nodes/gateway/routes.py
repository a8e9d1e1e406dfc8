"""The routes under /v1."""

import asyncio
import shutil
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote, urlsplit

import msgspec
from anyio import to_thread
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse
from starlette.background import BackgroundTask

from covimap.nodes.gateway.access import VIEWER_PATH, Role, set_cookie
from covimap.nodes.gateway.archive import make_archive
from covimap.nodes.gateway.backend import Backend
from covimap.nodes.gateway.masks import with_masks
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.positions import read_uploaded
from covimap.nodes.gateway.receiving import FIELD, MASK, MASKS, POSITIONS, RETRY, Receiver
from covimap.nodes.gateway.records import Locations, Outcome, Outcomes
from covimap.nodes.stored.exports.export import ExportOptions
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol import heartbeat
from covimap.protocol.cameras import parse_camera, parse_hints
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.people import Sender, Upload
from covimap.protocol.plurals import agreeing
from covimap.protocol.status import Status

CameraSpec = Annotated[
    str | None,
    Query(description="A model to calibrate in, or intrinsics to hold fixed, as in PINHOLE,707,707,602,184."),
]
Readout = Annotated[float | None, Query(description="A rolling shutter's readout time in ms, or 0 for a global one.")]
_FILES = {"type": "array", "items": {"type": "string", "format": "binary"}}
_UPLOADED = FIELD, MASKS, MASK, POSITIONS
_MAX_HEADER = 3000  # a proxy may take only 4 kB for all headers; the zip has the whole text
_OVER_A_LIMIT = "the limit of"  # in the cause, whether of bytes or of pixels


def _multipart(*fields: str) -> dict[str, Any]:
    schema = {"type": "object", "properties": dict.fromkeys(fields, _FILES)}
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}}


def answer(value: msgspec.Struct, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(value) + b"\n", status, headers, "application/json")


def gives(kind: type) -> dict[int | str, dict[str, Any]]:
    """Return a route's response for OpenAPI. The application adds the schema that it names."""
    return {200: {"content": {"application/json": {"schema": {"$ref": f"#/components/schemas/{kind.__name__}"}}}}}


def _per_file(value: msgspec.Struct, causes: list[str]) -> Response:
    return answer(value, 413, RETRY) if all(_OVER_A_LIMIT in cause for cause in causes) else answer(value)


def api_routes(folder: MapFolder, backend: Backend, options: GatewayOptions) -> APIRouter:
    router = APIRouter(prefix="/v1")
    receiver, exporting = Receiver(folder.scratch, options), asyncio.Lock()

    def sender_of(request: Request, size: int) -> Sender:
        admin = request.state.role == Role.ADMIN
        upload = Upload(request.state.contributor, time.time(), size, options.licence)
        return Sender(upload, options.quota_files, options.quota_mb << 20, admin)

    @router.post("/images", responses=gives(Outcomes), openapi_extra=_multipart(*_UPLOADED))
    async def upload(
        request: Request,
        camera: CameraSpec = None,
        refine_camera: bool = False,
        readout: Readout = None,
        accept_licence: bool = False,
    ) -> Response:
        """Add photos and videos. Answers once they are on disk, with an outcome for each, in order. Safe to repeat.

        `masks` are named after their files, as `a.jpg.png` or `a.png`, and `mask` is for all. Black is ignored.
        `positions` is a JSON file that has, by name, a photo's position or a list of a video's.
        """
        if options.licence and not accept_licence and request.state.role != Role.ADMIN:
            how = "accept it with `accept_licence=true`, or with --accept-licence"
            raise HTTPException(403, f"uploads are under the licence {options.licence}; {how}")
        parsed = parse_camera(camera)
        hints = parse_hints(readout, refine_camera, parsed)
        with StoredMap.open(folder) as stored:
            backlog = stored.backlog()
        if backlog >= options.max_backlog:
            wait = agreeing(backlog, "image waits", "images wait")
            raise HTTPException(429, f"{backlog} {wait} to be mapped; the limit is {options.max_backlog}", RETRY)
        if (videos := len(backend.videos.waiting())) >= options.max_videos:
            wait = agreeing(videos, "video waits", "videos wait")
            raise HTTPException(429, f"{videos} {wait} to be read, which is the limit", RETRY)
        with heartbeat.doing("upload"):
            async with receiver.files(request, options.max_body_mb, _UPLOADED) as files:
                places = await to_thread.run_sync(read_uploaded, files)
                outcomes = [
                    Outcome.of(
                        await backend.store(
                            file, parsed, masks, places.get(file.name), hints, sender_of(request, file.size)
                        )
                    )
                    for file, masks in with_masks(files)
                ]
        return _per_file(Outcomes(outcomes), [outcome.cause for outcome in outcomes])

    @router.get("/status", responses=gives(Status))
    async def status() -> Response:
        """The object of `covimap status --json`."""
        return answer(read_status(folder))

    @router.post("/wait", responses=gives(Status))
    async def wait() -> Response:
        """Answers with the status once all that was stored so far is mapped and refined."""
        await backend.wait()
        return answer(read_status(folder))

    @router.post("/locate", responses=gives(Locations), openapi_extra=_multipart(FIELD))
    async def locate(request: Request, camera: CameraSpec = None) -> Response:
        """The poses of photos. The map does not change, and they are not kept."""
        parsed = parse_camera(camera)
        async with receiver.files(request, options.max_body_mb) as files:
            found = [await backend.locate(file, parsed) for file in files]
        return _per_file(Locations(found), [localisation.cause for localisation in found])

    @router.get("/export", response_class=FileResponse)
    async def export(
        format: Format = Format.COLMAP,
        align: Align = Align.NONE,
        model: int | None = None,
        images: bool = True,
        described_only: bool = False,
        crs: str | None = None,
        min_images: Annotated[int, Query(ge=1)] = 1,
        downscale: Annotated[str, Query(pattern=r"^(\d{1,2}(,\d{1,2})*)?$", description="Such as 2,4,8.")] = "",
        strip_metadata: bool = False,
    ) -> Response:
        """A consistent snapshot, as a zip file of what `covimap export` writes."""
        try:
            work = Path(tempfile.mkdtemp(dir=folder.scratch))
        except OSError as error:
            raise HTTPException(507, f"cannot write the export: {error.strerror}") from None
        try:
            async with exporting:
                factors = tuple(map(int, filter(None, downscale.split(","))))
                options = ExportOptions(
                    format, images, described_only, align, model, crs, min_images, factors, strip_metadata
                )
                archive, remarks = await make_archive(folder, work, options)
        except BaseException as error:
            shutil.rmtree(work, ignore_errors=True)
            if isinstance(error, CovimapError):
                raise HTTPException(409, str(error).removeprefix(f"{folder.path}: ")) from None
            raise
        tidy = BackgroundTask(shutil.rmtree, work, ignore_errors=True)
        headers = {"X-Covimap-Remarks": quote("\n".join(remarks), " ,.;:")[:_MAX_HEADER]} if remarks else None
        return FileResponse(archive, 200, headers, "application/zip", tidy, f"covimap-{format}.zip")

    @router.post("/session", status_code=204)
    async def session(request: Request) -> Response:
        """Sets the cookie that lets a browser into the viewer, and into nothing else."""
        response = Response(status_code=204)
        set_cookie(response, request, options, urlsplit(options.public_url).path.rstrip("/") + VIEWER_PATH)
        return response

    return router
