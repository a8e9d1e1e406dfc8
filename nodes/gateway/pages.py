"""The application's files, and the routes that only it uses. They are not public."""

import hashlib
from pathlib import Path
from typing import Annotated

import msgspec
from fastapi import Body, FastAPI, Request, Response
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import Field

from covimap.nodes.gateway.access import VIEWER_PATH, Role, viewer_cookie
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.contributions import contributions_of, map_version
from covimap.protocol.folder import MARKER, MapFolder

_FILES = Path(__file__).with_name("page")
_POLICY = {"Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; base-uri 'none'"}
_NEEDS = {
    "view": Role.VIEWER,
    "upload": Role.CONTRIBUTOR,
    "locate": Role.CONTRIBUTOR,
    "export": Role.ADMIN,
    "remove": Role.ADMIN,
}
ACTIONS = frozenset(_NEEDS)
Ids = list[Annotated[int, Field(ge=0, lt=2**63)] | str]


def _identity(folder: MapFolder) -> str:
    """Return a key for the browser's storage, since one address may later serve another map with the same ids."""
    return hashlib.sha256(str((folder.path / MARKER).stat().st_mtime_ns).encode()).hexdigest()[:12]


def add_pages(app: FastAPI, folder: MapFolder, options: GatewayOptions, offered: frozenset[str]) -> None:
    """Add the page and its private routes. `offered` holds the `ACTIONS` that this server has routes for."""
    app.mount("/page", StaticFiles(directory=_FILES))

    @app.get("/", include_in_schema=False)
    @app.get(VIEWER_PATH + "/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_FILES / "index.html", headers=_POLICY)

    @app.get(VIEWER_PATH + "/access", include_in_schema=False)
    async def access(request: Request) -> Response:
        """Tell the page which actions to show. The guard decides which are allowed."""
        return JSONResponse(
            {
                "may": sorted(action for action in offered if request.state.role >= _NEEDS[action]),
                "guarded": bool(options.admin_token),
                "map": _identity(folder),
                "formats": list(Format),
                "alignments": list(Align),
            }
        )

    @app.delete(VIEWER_PATH + "/access", include_in_schema=False)
    async def leave() -> Response:
        response = Response(status_code=204)
        response.delete_cookie(viewer_cookie(options)[0], path=VIEWER_PATH)
        return response

    @app.post(VIEWER_PATH + "/progress", include_in_schema=False)
    def progress(ids: Annotated[Ids, Body()], known: Annotated[str, Body()]) -> Response:
        """Return the map's counts and what became of these files, or 204 if its version is still `known`."""
        with StoredMap.open(folder) as stored:
            if map_version(stored) == known:
                return Response(status_code=204)
            return Response(msgspec.json.encode(contributions_of(stored, ids)), media_type="application/json")
