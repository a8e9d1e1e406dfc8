"""The application's files, and the routes that only it uses. They are not public."""

import hashlib
from pathlib import Path
from typing import Annotated

import msgspec
from fastapi import Body, FastAPI, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from msgspec.structs import replace
from pydantic import Field

from covimap.nodes.gateway.access import VIEWER_PATH, Role, set_cookie, viewer_cookie
from covimap.nodes.gateway.images import waiting_ids
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.records import waiting_item
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.people import current_id, ids_sent_by, name_of
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.contributions import Contribution, Contributions, contributions_of, map_version
from covimap.protocol.folder import MARKER, MapFolder
from covimap.protocol.people import NOBODY
from covimap.protocol.store import reading

_FILES = Path(__file__).with_name("page")
_POLICY = {"Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; base-uri 'none'"}
_NEEDS = {
    "view": Role.VIEWER,
    "upload": Role.CONTRIBUTOR,
    "locate": Role.CONTRIBUTOR,
    "export": Role.ADMIN,
    "remove": Role.ADMIN,
    "moderate": Role.ADMIN,
}
ACTIONS = frozenset(_NEEDS)
Ids = list[Annotated[int, Field(ge=0, lt=2**63)] | str]


def _identity(folder: MapFolder) -> str:
    """Return a key for the browser's storage, since one address may later serve another map with the same ids."""
    return hashlib.sha256(str((folder.path / MARKER).stat().st_mtime_ns).encode()).hexdigest()[:12]


def add_pages(app: FastAPI, folder: MapFolder, options: GatewayOptions, offered: frozenset[str]) -> None:
    """Add the page and its private routes. `offered` holds the `ACTIONS` that this server has routes for."""
    app.mount("/page", StaticFiles(directory=_FILES))

    everything: dict[str, bytes] = {}  # the last list of all files, by version

    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_FILES / "index.html", headers=_POLICY)

    @app.get(VIEWER_PATH + "/", include_in_schema=False)
    async def page_below() -> Response:
        return HTMLResponse((_FILES / "index.html").read_text().replace('="page/', '="../page/'), headers=_POLICY)

    @app.get(VIEWER_PATH + "/access", include_in_schema=False)
    async def access(request: Request) -> Response:
        """Tell the page which actions to show. The guard decides which are allowed."""
        with reading(folder.store("ingest")) as txn:
            name = name_of(txn, request.state.contributor)
        return JSONResponse(
            {
                "name": name,
                "licence": "" if request.state.role == Role.ADMIN else options.licence,
                "may": sorted(action for action in offered if request.state.role >= _NEEDS[action]),
                "guarded": bool(options.admin_token),
                "map": _identity(folder),
                "formats": list(Format),
                "alignments": list(Align),
            }
        )

    @app.post(VIEWER_PATH + "/access", include_in_schema=False)
    async def enter(request: Request) -> Response:
        """Set the cookie that pictures are fetched with. Only a token can, or a revoked cookie could be renewed."""
        response = Response(status_code=204)
        if request.state.role >= Role.CONTRIBUTOR:
            set_cookie(response, request, options, None)
        return response

    @app.delete(VIEWER_PATH + "/access", include_in_schema=False)
    async def leave() -> Response:
        response = Response(status_code=204)
        response.set_cookie(viewer_cookie(options)[0], "", max_age=0, path=None)
        return response

    @app.post(VIEWER_PATH + "/progress", include_in_schema=False)
    def progress(
        request: Request, known: Annotated[str, Body()], ids: Annotated[Ids | None, Body()] = None
    ) -> Response:
        """Return the map's counts and what became of these files or of all, or 204 if its version is still `known`."""
        with StoredMap.open(folder) as stored:
            if (version := f"{_identity(folder)} {map_version(stored)}") == known:
                return Response(status_code=204)
            if ids is not None or "view" not in offered:
                body = msgspec.json.encode(replace(_own_files(stored, ids or [], request), version=version))
            elif (body := everything.get(version, b"")) == b"":
                everything.clear()
                everything[version] = body = msgspec.json.encode(replace(contributions_of(stored), version=version))
        return Response(body, media_type="application/json")


def _own_files(stored: StoredMap, ids: Ids, request: Request) -> Contributions:
    """Return the files that a browser has sent under these ids, and all of an invited contributor's."""
    contributor, asked = request.state.contributor, {current_id(stored.ingest, id): id for id in ids}
    own = [*ids_sent_by(stored.ingest, contributor), *waiting_ids(stored, contributor)] if contributor != NOBODY else []
    listed = contributions_of(stored, wanted := dict.fromkeys([*own, *asked]))
    for id in wanted:
        item = waiting_item(stored, str(id))
        if item and item.upload.contributor == contributor and request.state.role >= Role.CONTRIBUTOR:
            listed.entries.append(Contribution(id, item.name, "waiting", "", None, {}))
    withdrawable = set(own)
    listed.entries = [replace(e, asked=asked.get(e.id), own=e.id in withdrawable) for e in listed.entries]
    return listed
