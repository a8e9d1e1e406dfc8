"""Feed a service over HTTP. It knows a file by its content, so sending one again does no harm."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

import httpx
import msgspec

from covimap.nodes.gateway.records import Outcomes
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.masks import MaskFinder, load_masks
from covimap.protocol.feeding.sources import Source, redact
from covimap.protocol.messages import Receipt
from covimap.protocol.names import safe_name
from covimap.protocol.plurals import count
from covimap.protocol.status import Status
from covimap.protocol.uploaded_positions import to_points
from covimap.tools.terminal.reports import receipt_line

TOKEN_VARIABLE = "COVIMAP_TOKEN"
_PASSING = (408, 429, 502, 503, 504)
_FIRST_CONTACT_S = 5.0  # a service that never answered is more likely a wrong address
_PATIENCE_S = 300.0
_MAX_PAUSE_S = 10.0
_PROGRESS_S = 2.0


def _printable(text: object) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(text))[:500]


class Uploader:
    """Feeds a service over HTTP, within a `with` block. A `patient` one outlasts any outage."""

    def __init__(self, url: str, *, patient: bool = False, accept_licence: bool = False) -> None:
        self._query = {"accept_licence": "true"} if accept_licence else {}
        url = url if "://" in url else f"http://{url}"
        self._name, self._patient, self._reached = redact(url), patient, False
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not (token.isascii() and token.isprintable()):
            raise UsageError(f"{TOKEN_VARIABLE} holds characters that no token has")
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise UsageError(f"{self._name}: not the HTTP address of a service, such as http://127.0.0.1:8080")
        self._client = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=httpx.Timeout(_PATIENCE_S, connect=_FIRST_CONTACT_S),
        )

    def __enter__(self) -> Self:
        self._status(self._insist(lambda: self._client.get("/v1/status")))  # a wrong token shows before a long upload
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def say(self, line: str) -> None:
        print(line, file=sys.stderr)

    def tick(self) -> None:
        pass

    def feed(self, feeds: list[Feed], *, to_the_end: bool) -> list[Receipt]:
        pairs = [(feed, source) for feed in feeds for source in feed.sources]
        for feed in feeds:
            for remark in feed.remarks:
                self.say(remark)
        receipts, due = [], time.monotonic() + _PROGRESS_S
        for number, (feed, source) in enumerate(pairs, 1):
            receipts.append(receipt := self._upload(source, feed))
            if receipt.cause:
                self.say(receipt_line(receipt))
            if time.monotonic() > due:
                self.say(f"{number} of {count(len(pairs), 'file')} sent")
                due = time.monotonic() + _PROGRESS_S
        return receipts

    def wait(self) -> Status:
        timeout = httpx.Timeout(None, connect=_FIRST_CONTACT_S)
        return self._status(self._insist(lambda: self._client.post("/v1/wait", timeout=timeout)))

    def _upload(self, source: Source, feed: Feed) -> Receipt:
        name = safe_name(source.name)
        if source.problem:
            return Receipt(0, name, "rejected", cause=source.problem)
        if source.kind == "file" and MaskFinder(feed.masking).of_frames(source):
            return Receipt(0, name, "rejected", cause="masks of single frames cannot be uploaded; feed it with --map")
        try:
            masks = [("mask", (mask.name, mask.data)) for mask in load_masks(source.masks)]
        except CovimapError as error:
            return Receipt(0, name, "rejected", cause=str(error))
        parts = [*masks, *self._positions(source, feed)]
        query = {"camera": ",".join([feed.camera.model, *map(str, feed.camera.params)])} if feed.camera else {}
        query |= {"refine_camera": "true"} if feed.hints.refine else {}
        query |= {} if feed.hints.readout_s is None else {"readout": f"{1000 * feed.hints.readout_s:g}"}

        def post() -> httpx.Response:
            with Path(source.location).open("rb") as file:
                return self._client.post(
                    "/v1/images", params=query | self._query, files=[("files", (name, file)), *parts]
                )

        try:
            response = self._insist(post)
        except OSError as error:
            return Receipt(0, name, "rejected", cause=f"cannot be read: {error.strerror}")
        with suppress(msgspec.DecodeError, ValueError):  # then it is no answer about this one file
            (file,) = msgspec.json.decode(response.content, type=Outcomes).files
            image = file.id if isinstance(file.id, int) else None
            return Receipt(0, safe_name(file.name), file.outcome, image, _printable(file.cause))
        if response.status_code == 413:
            return Receipt(0, name, "rejected", cause=_detail(response))
        raise CovimapError(f"{self._name}: {name} was not taken: {_detail(response)}")

    def _positions(self, source: Source, feed: Feed) -> list[tuple[str, tuple[str, bytes]]]:
        """Return the form part with a file's positions, since the service cannot see files beside a video."""
        place = feed.placements.photos.get(source) or feed.placements.videos.get(source)
        if place is None and source.kind == "file":
            from covimap.protocol.formats.videos import own_track  # FFmpeg is slow to load

            place = own_track(Path(source.location), lambda remark: self.say(f"{source.name}: {remark}"))
        if place is None:
            return []
        return [("positions", ("positions.json", msgspec.json.encode({safe_name(source.name): to_points(place)})))]

    def _status(self, response: httpx.Response) -> Status:
        try:
            return msgspec.json.decode(response.content, type=Status)
        except msgspec.DecodeError:
            raise CovimapError(f"{self._name}: no covimap service answers here: {_detail(response)}") from None

    def _insist(self, request: Callable[[], httpx.Response]) -> httpx.Response:
        """Repeat a request: for as long as a busy service asks, and for a while if it cannot be reached."""
        pause_s, failing_s, told = 0.25, 0.0, ""
        while True:
            try:
                response = request()
            except httpx.TransportError as error:
                cause, asked, busy = f"cannot reach the service: {_printable(error) or 'no answer'}", "", False
            else:
                self._reached = True
                if response.status_code == 401:
                    raise CovimapError(f"{self._name}: the service needs a valid token; put it in {TOKEN_VARIABLE}")
                if response.status_code not in _PASSING:
                    return response
                cause, asked = _detail(response), response.headers.get("retry-after", "")
                busy = response.status_code == 429
            if failing_s >= (_FIRST_CONTACT_S if not self._reached else float("inf") if self._patient else _PATIENCE_S):
                raise CovimapError(f"{self._name}: {cause}; the same command goes on from here")
            if not told and self._reached:
                self.say(told := f"{self._name}: {cause}; trying again")
            pause_s = min(int(asked) if asked.isdecimal() else 2 * pause_s, _MAX_PAUSE_S) or 1.0
            time.sleep(pause_s)
            failing_s = 0.0 if busy else failing_s + pause_s


def _detail(response: httpx.Response) -> str:
    try:
        return _printable(response.json()["detail"])
    except (ValueError, LookupError, TypeError):
        return f"HTTP status {response.status_code}"
