"""Stream the files of a multipart request to disk, within the limits."""

import asyncio
import shutil
import tempfile
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from anyio import to_thread
from fastapi import HTTPException, Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.requests import ClientDisconnect

from covimap.nodes.gateway.options import GatewayOptions
from covimap.protocol.feeding.sources import is_video
from covimap.protocol.names import safe_name
from covimap.protocol.plurals import agreeing, count

FIELD = "files"
MASKS, MASK = "masks", "mask"  # the fields of masks that are named after files, and of those for all files
POSITIONS = "positions"
RETRY = {"Retry-After": "5"}
_MAX_HEADER_BYTES = 16_384
_HOW = f"send multipart/form-data with files in the field `{FIELD}`, as `curl -F {FIELD}=@photo.jpg` does"


@dataclass
class Received:
    """An uploaded file, with the sender's `name` made safe. Of a photo over the limit, only a part is kept."""

    name: str
    path: Path
    field: str = FIELD
    size: int = 0
    start: bytes = b""

    @property
    def is_video(self) -> bool:
        return is_video(self.start, self.name)


def too_large(detail: str) -> HTTPException:
    return HTTPException(413, detail, RETRY)


class _Spool:
    """The callbacks of a multipart parser."""

    def __init__(self, folder: Path, boundary: bytes, options: GatewayOptions, fields: Container[str]) -> None:
        self._fields = fields
        self.files: list[Received] = []
        self.complete = False
        self._folder, self._options = folder, options
        self._headers = b""
        self._file: BinaryIO | None = None
        self.parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._header,
                "on_header_value": self._header,
                "on_header_end": lambda: self._header(b"\n", 0, 1),
                "on_headers_finished": self._begin,
                "on_part_data": self._write,
                "on_part_end": self.close,
                "on_end": self._end,
            },
        )

    def _header(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > _MAX_HEADER_BYTES:
            raise too_large("a file's name or headers are too long")

    def _begin(self) -> None:
        lines, self._headers, key = self._headers.split(b"\n"), b"", b"content-disposition"
        _, fields = parse_options_header(
            next((line[len(key) :] for line in lines if line.lower().startswith(key)), b"")
        )
        field = fields.get(b"name", b"").decode(errors="replace")
        if field not in self._fields or b"filename" not in fields:
            return
        if len(self.files) == self._options.max_files:
            raise too_large(f"more than the limit of {count(self._options.max_files, 'file')} in one request")
        name = safe_name(fields[b"filename"].decode(errors="surrogateescape"))
        self.files.append(Received(name, self._folder / str(len(self.files)), field))
        self._file = self.files[-1].path.open("wb")

    def _write(self, data: bytes, start: int, end: int) -> None:
        if self._file is not None:
            received = self.files[-1]
            received.start += data[start : min(end, start + 16 - len(received.start))]
            received.size += end - start
            if received.size <= self._options.max_photo_mb << 20 or received.is_video:
                self._file.write(data[start:end])

    def _end(self) -> None:
        self.complete = True

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()


class Receiver:
    def __init__(self, scratch: Path, options: GatewayOptions) -> None:
        self._scratch, self._options = scratch, options
        self._active = 0

    @asynccontextmanager
    async def files(
        self, request: Request, max_mb: int, fields: Container[str] = (FIELD,)
    ) -> AsyncIterator[list[Received]]:
        """Yield the request's files, and delete them afterwards. A request that breaks off yields none."""
        kind, parameters = parse_options_header(request.headers.get("content-type", ""))
        declared = int(request.headers.get("content-length", 0))
        self._check_size(declared, max_mb, declared)
        if kind.lower() != b"multipart/form-data" or not parameters.get(b"boundary"):
            raise HTTPException(415, _HOW)
        if self._active >= self._options.max_uploads:
            uploads = agreeing(self._active, "upload is", "uploads are")
            raise HTTPException(429, f"{self._active} {uploads} under way, which is the limit", RETRY)
        self._active += 1
        try:
            with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
                yield await self._read(request, Path(folder), parameters[b"boundary"], max_mb, fields)
        except OSError as error:
            raise HTTPException(507, f"cannot store any more: {error.strerror}") from None
        finally:
            self._active -= 1

    def _check_size(self, size: int, max_mb: int, to_come: int) -> None:
        if size > max_mb << 20:
            raise too_large(f"the request is larger than the limit of {max_mb} MB")
        if shutil.disk_usage(self._scratch).free - to_come < self._options.min_free_mb << 20:
            raise HTTPException(507, "the map's disk is too full for this upload")

    async def _read(
        self, request: Request, folder: Path, boundary: bytes, max_mb: int, fields: Container[str]
    ) -> list[Received]:
        size, chunks, spool = 0, request.stream(), None
        try:
            spool = _Spool(folder, boundary, self._options, fields)
            while chunk := await asyncio.wait_for(anext(chunks, b""), self._options.stall_s):
                size += len(chunk)
                self._check_size(size, max_mb, len(chunk))
                await to_thread.run_sync(spool.parser.write, chunk)
        except (TimeoutError, ClientDisconnect):
            raise HTTPException(408, "the upload broke off") from None
        except FormParserError:
            raise HTTPException(400, f"the body is malformed; {_HOW}") from None
        finally:
            if spool is not None:
                spool.close()
        if not spool.complete:
            raise HTTPException(400, "the body ends before its last boundary")
        if not any(file.field == FIELD for file in spool.files):
            raise HTTPException(400, f"the request holds no file; {_HOW}")
        return spool.files
