"""Who may do what. Every request passes here before its body is read."""

import hmac
from enum import IntEnum
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from covimap.nodes.gateway.listening import is_loopback
from covimap.nodes.gateway.options import GatewayOptions

VIEWER_PATH = "/viewer"
_OPEN_PATHS = ("/", "/healthz", "/docs", "/openapi.json")
_OPEN_FOLDERS = ("/page/", "/static/")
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


def _needed(method: str, path: str) -> Role:
    if path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS):
        return Role.STRANGER
    if path.startswith(VIEWER_PATH):
        return Role.VIEWER
    return Role.ADMIN if method == "DELETE" or path.startswith("/v1/export") else Role.CONTRIBUTOR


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
    def __init__(self, app: ASGIApp, options: GatewayOptions) -> None:
        self._app = app
        self._options = options

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-cache")
            await send(message)

        request = HTTPConnection(scope)
        request.state.role = self._role(request)
        await (self._refusal(request) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: HTTPConnection) -> Response | None:
        method, path = request.scope["method"], request.scope["path"]
        # Without this, a site could point its own name at loopback and count as the same origin.
        if not self._options.admin_token and not _names_loopback(request.headers.get("host", "localhost")):
            return JSONResponse({"detail": "a service without tokens answers only to localhost"}, 403)
        needed, role = _needed(method, path), request.state.role
        is_page = method in ("GET", "HEAD") and (needed == Role.STRANGER or path.rstrip("/") == VIEWER_PATH)
        if not is_page and _is_foreign(request):  # anyone may link to a page
            return JSONResponse({"detail": "a page of another origin may not use this service"}, 403)
        if role >= needed:
            return None
        if role == Role.CONTRIBUTOR:
            return JSONResponse({"detail": "only the admin token may delete and export"}, 403)
        if is_page and "text/html" in request.headers.get("accept", ""):
            return RedirectResponse("/?map", 303)  # which asks for the token
        detail = "this needs a valid token, sent as `Authorization: Bearer TOKEN`"
        return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})

    def _role(self, request: HTTPConnection) -> Role:
        options = self._options
        if not options.admin_token:
            return Role.ADMIN
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        token = token.strip() if scheme.lower() == "bearer" else ""
        name, value = viewer_cookie(options)
        proofs = (
            (Role.ADMIN, token, options.admin_token),
            (Role.CONTRIBUTOR, token, options.contributor_token),
            (Role.VIEWER, request.cookies.get(name, ""), value),
        )
        return next((r for r, given, key in proofs if hmac.compare_digest(given.encode(), key.encode())), Role.STRANGER)
