"""Who may do what. Every request passes here before its body is read."""

import hmac
import re
from enum import IntEnum
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from covimap.nodes.gateway.listening import is_loopback
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.stored.people import contributor_with
from covimap.protocol.folder import MapFolder
from covimap.protocol.people import NOBODY, TOKEN_PREFIX, token_digest
from covimap.protocol.store import open_reader
from covimap.protocol.tables import CONTRIBUTORS

VIEWER_PATH = "/viewer"
_OPEN_PATHS = ("/", "/healthz", "/docs", "/openapi.json")
_OPEN_FOLDERS = ("/page/", "/static/")
_FOR_THE_ADMIN = re.compile(r"/v1/(export|contributors|misplaced|overlaps|main-model|images/[^/]*/.)")
_DESCRIPTIONS = ("/docs", "/openapi.json")
_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY", "Referrer-Policy": "same-origin"}


class Role(IntEnum):
    STRANGER = 0
    VIEWER = 1
    CONTRIBUTOR = 2
    ADMIN = 3


def viewer_cookie(options: GatewayOptions) -> tuple[str, str]:
    """Return the viewer cookie's name and value. Browsers send it to every port, so it reveals no token."""
    digest = hmac.new(options.contributor_token.encode(), options.admin_token.encode(), "sha256").hexdigest()
    return f"covimap-{digest[:8]}", digest[8:]


def personal_cookie(options: GatewayOptions, contributor: int, digest: str) -> str:
    """Return the cookie's value for an invited contributor. It is void once their token is."""
    return f"{contributor}.{hmac.new(options.admin_token.encode(), digest.encode(), 'sha256').hexdigest()}"


def _needed(method: str, path: str, contributor: int) -> Role:
    if path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS):
        return Role.STRANGER
    if path.startswith(VIEWER_PATH):
        return Role.VIEWER
    if _FOR_THE_ADMIN.match(path) or (
        method == "DELETE" and contributor == NOBODY
    ):  # or else the route knows whose it is
        return Role.ADMIN
    return Role.CONTRIBUTOR


def _is_foreign(request: HTTPConnection) -> bool:
    """Return whether a browser says that a page of another origin is asking. Other clients do not say."""
    if (site := request.headers.get("sec-fetch-site")) is not None:
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != request.headers.get("host", "").lower()


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


class Guard:
    def __init__(self, app: ASGIApp, folder: MapFolder, options: GatewayOptions) -> None:
        self._app, self._ingest = app, open_reader(folder.store("ingest"))
        self._options = options

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-cache")
            await send(message)

        request = HTTPConnection(scope)
        request.state.role, request.state.contributor = self._identify(request)
        refusal = self._refusal(request)
        if scope["path"] in _DESCRIPTIONS:  # the pages' addresses are all relative, but not those of these two
            prefix = urlsplit(self._options.public_url).path.rstrip("/")
            scope = {**scope, "root_path": prefix, "path": prefix + scope["path"]}
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: HTTPConnection) -> Response | None:
        method, path = request.scope["method"], request.scope["path"]
        # Without this, a site could point its own name at loopback and count as the same origin.
        if not self._options.admin_token and not _names_loopback(request.headers.get("host", "localhost")):
            return JSONResponse({"detail": "a service without tokens answers only to localhost"}, 403)
        needed, role = _needed(method, path, request.state.contributor), request.state.role
        is_page = method in ("GET", "HEAD") and (needed == Role.STRANGER or path.rstrip("/") == VIEWER_PATH)
        if not is_page and _is_foreign(request):  # anyone may link to a page
            return JSONResponse({"detail": "a page of another origin may not use this service"}, 403)
        if role >= needed:
            return None
        if role == Role.CONTRIBUTOR:
            return JSONResponse({"detail": "only the admin token may delete, export and moderate"}, 403)
        if is_page and "text/html" in request.headers.get("accept", ""):
            return RedirectResponse("../?map" if path.endswith("/") else "./?map", 303)  # which asks for the token
        detail = "this needs a valid token, sent as `Authorization: Bearer TOKEN`"
        return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})

    def _identify(self, request: HTTPConnection) -> tuple[Role, int]:
        """Return who is asking: the role, and the number of an invited contributor."""
        options = self._options
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        token = token.strip() if scheme.lower() == "bearer" else ""
        name, value = viewer_cookie(options)
        cookie = request.cookies.get(name, "")
        for role, key in ((Role.ADMIN, options.admin_token), (Role.CONTRIBUTOR, options.contributor_token)):
            if key and hmac.compare_digest(token.encode(), key.encode()):
                return role, NOBODY
        if token.startswith(TOKEN_PREFIX):
            with self._ingest.read() as txn:
                contributor = contributor_with(txn, token)
            return (Role.CONTRIBUTOR, contributor) if contributor else (Role.STRANGER, NOBODY)
        if not options.admin_token:
            return Role.ADMIN, NOBODY
        if found := re.match(r"([0-9]{1,9})\.", cookie):
            with self._ingest.read() as txn:
                if (person := CONTRIBUTORS.get(txn, int(found[1]))) and person.token:
                    value = personal_cookie(options, int(found[1]), person.token)
        return Role.VIEWER if hmac.compare_digest(cookie.encode(), value.encode()) else Role.STRANGER, NOBODY


def set_cookie(response: Response, request: HTTPConnection, options: GatewayOptions, path: str | None) -> None:
    """Let the browser into the viewer. Without a `path`, the cookie is for the folder of the request's own."""
    if options.admin_token:
        name, value = viewer_cookie(options)
        if (contributor := request.state.contributor) != NOBODY:
            token = request.headers["authorization"].partition(" ")[2].strip()
            value = personal_cookie(options, contributor, token_digest(token))
        response.set_cookie(name, value, path=path, httponly=True, samesite="strict")
