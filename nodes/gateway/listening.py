"""Open the gateway's socket, which is for this machine alone unless there are tokens."""

import ipaddress
import os
import re
import socket

from msgspec.structs import replace

from covimap.nodes.gateway.options import ADMIN_VARIABLE, CONTRIBUTOR_VARIABLE, DEFAULT_PORT, GatewayOptions
from covimap.protocol.errors import CovimapError, UsageError

_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{16,256}")
_BOTH = f"set {CONTRIBUTOR_VARIABLE} and {ADMIN_VARIABLE}, each to the output of `openssl rand -hex 16`"


def is_loopback(host: str) -> bool:
    """Return whether a host is loopback. No name but `localhost` counts, since its owner can point it anywhere."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def resolve_options(options: GatewayOptions, host: str | None, port: int | None) -> GatewayOptions:
    """Apply the command line and the environment over the launch file. Raise UsageError if that is unsafe."""
    options = replace(
        options,
        host=host or options.host,
        port=options.port if port is None else port,
        contributor_token=os.environ.get(CONTRIBUTOR_VARIABLE) or options.contributor_token,
        admin_token=os.environ.get(ADMIN_VARIABLE) or options.admin_token,
    )
    tokens = options.contributor_token, options.admin_token
    if not any(tokens):
        if not is_loopback(options.host):
            raise UsageError(f"{options.host}: other machines can reach this address, so it needs tokens; {_BOTH}")
    elif not all(map(_TOKEN.fullmatch, tokens)) or tokens[0] == tokens[1]:
        raise UsageError(f"there must be two different tokens of at least 16 letters and digits; {_BOTH}")
    return options


def listen(options: GatewayOptions) -> socket.socket:
    family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
    for port in [options.port] if options.port else [DEFAULT_PORT, 0]:
        try:
            return socket.create_server((options.host, port), family=family, backlog=1024)
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0].lower()
    raise CovimapError(
        f"cannot listen on {options.host}, port {options.port or DEFAULT_PORT}: {cause}; try another --port or --host"
    )


def address(listener: socket.socket, options: GatewayOptions) -> str:
    """Return the URL, with a remark if the port is not the usual one."""
    host, port = listener.getsockname()[:2]
    host = socket.gethostname() if ipaddress.ip_address(host).is_unspecified else f"[{host}]" if ":" in host else host
    remark = "" if port in (options.port, DEFAULT_PORT) else f" (port {DEFAULT_PORT} is taken)"
    return f"http://{host}:{port}/{remark}"
