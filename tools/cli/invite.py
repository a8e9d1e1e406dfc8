"""`covimap invite`."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from covimap.protocol.errors import CovimapError
from covimap.tools.cli.arguments import Json, Map

_USUAL_ADDRESS = "http://127.0.0.1:8080/"


def invite(
    name: Annotated[str, typer.Argument(metavar="NAME", help="As it is to stand in the credits.")],
    map_folder: Map,
    url: Annotated[str | None, typer.Option("--url", metavar="URL", help="Of the service. Default: its own.")] = None,
    revoke: Annotated[bool, typer.Option("--revoke", help="Revoke the token. The person's files stay.")] = False,
    as_json: Json = False,
) -> None:
    """Make a contributor's personal token, and a link with it. It replaces any that they had."""
    import segno

    from covimap.protocol.bus import ADDRESS
    from covimap.protocol.folder import MARKER, MapFolder
    from covimap.protocol.people import invitation_link, new_token, person_name, token_digest
    from covimap.tools.terminal.reports import print_json, say

    name, token = person_name(name), new_token()
    sockets = MapFolder.open(map_folder).sockets() if revoke or (map_folder / MARKER).exists() else None
    _set_token(map_folder, name, "" if revoke else token_digest(token), running=bool(sockets))
    if revoke:
        say(f"revoked the token of {name}")
        return
    own = (sockets / ADDRESS).read_text() if sockets and (sockets / ADDRESS).exists() else _USUAL_ADDRESS
    link = invitation_link(url or own, token)
    if as_json:
        print_json({"name": name, "token": token, "link": link})
        return
    segno.make(link).terminal(sys.stdout, compact=(sys.stdout.encoding or "").lower().startswith("utf"))
    print(f"link: {link}\ntoken: {token}")
    say("only its hash is stored, so it cannot be shown again")


def _set_token(map_folder: Path, name: str, digest: str, *, running: bool) -> None:
    from covimap.nodes.stored.people import contributor_named, set_token
    from covimap.protocol.folder import MapFolder, MapLock
    from covimap.protocol.messages import SetToken
    from covimap.protocol.requests import Requester
    from covimap.protocol.store import open_writer, reading

    unknown = CovimapError(f"{map_folder}: no contributor is called {name!r}")
    if running:
        with reading((folder := MapFolder(map_folder)).store("ingest")) as txn:
            if not digest and contributor_named(txn, name) is None:
                raise unknown
        with closing(Requester(folder)) as requester:
            requester.ask("ingest", SetToken, name, digest)
        return
    lock = MapLock(map_folder)
    try:
        with closing(open_writer(lock.folder.store("ingest"))) as store, store.write() as txn:
            if not digest and contributor_named(txn, name) is None:
                raise unknown
            set_token(txn, name, digest)
    finally:
        lock.release()
