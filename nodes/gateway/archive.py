"""An export as a zip file. A process of its own makes it, so that the gateway goes on answering."""

import asyncio
import os
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import msgspec

from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.system import end_with_parent
from covimap.protocol import heartbeat
from covimap.protocol.errors import CovimapError, explaining
from covimap.protocol.folder import MapFolder
from covimap.protocol.manifest import EXPORT_MARKER

_REFUSED = 3
_NICENESS = 5
_ARCHIVE = "export.zip"


async def make_archive(folder: MapFolder, work: Path, options: ExportOptions) -> tuple[Path, list[str]]:
    """Export the map as a zip file in the empty folder `work`. Return its path, and the export's remarks."""
    arguments = folder.path, work, msgspec.json.encode(options)
    child = await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",
        "-m",
        __name__,
        *arguments,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
    )
    assert child.stdin is not None and child.stdout is not None
    with heartbeat.doing("export"), closing(child.stdin):  # closing it ends the child
        words = await child.stdout.read()
        await child.wait()
    if child.returncode == _REFUSED:
        raise CovimapError(words.decode(errors="replace"))
    if child.returncode:
        raise ChildProcessError(f"the export ended with status {child.returncode}")
    return work / _ARCHIVE, words.decode(errors="replace").splitlines()


def _write(folder: MapFolder, work: Path, options: ExportOptions) -> None:
    out, remarks = work / "export", list[str]()
    export(folder, out, options, remarks.append)
    text = "".join(f"{remark}\n" for remark in remarks).replace(f"{out}/", "").encode(errors="replace")
    sys.stdout.buffer.write(text)
    (out / EXPORT_MARKER).unlink()
    with explaining("cannot write the export"), zipfile.ZipFile(work / _ARCHIVE, "w") as archive:
        for path in sorted(filter(Path.is_file, out.rglob("*"))):
            archive.write(path, path.relative_to(out))  # not compressed: most of it is JPEG
            path.unlink()
        if text:
            archive.writestr("remarks.txt", text)


if __name__ == "__main__":
    end_with_parent()
    os.nice(_NICENESS)
    try:
        _write(MapFolder(Path(sys.argv[1])), Path(sys.argv[2]), msgspec.json.decode(sys.argv[3], type=ExportOptions))
    except CovimapError as refusal:
        sys.stdout.buffer.write(os.fsencode(str(refusal)))
        sys.exit(_REFUSED)
