"""Load once what most processes of a service need, and fork them, so that they share the time and the memory.

Standard input is a socket. A request is a process's name with its descriptors, and the answer is its id. This process
has one thread and opens no store, so a fork of it is safe.
"""

from covimap.launch.system import set_title
from covimap.nodes.system import be_killed_with_parent

if __name__ == "__main__":
    be_killed_with_parent()

import gc
import importlib
import os
import socket
from contextlib import suppress

_IDLE_S = 5.0  # then the service is up, and a process that comes later loads for itself
_SHARED = (
    "covimap.launch.child",
    "covimap.nodes.sfm.common.compilation.runtime",
    "covimap.nodes.sfm.decoding.pictures",
    "covimap.nodes.sfm.geometry.estimators.epipolar_inliers",
    "covimap.protocol.jobs",
    "covimap.protocol.node",
    "cv2",
)


def _fork_orphan(channel: socket.socket) -> bool:
    """Fork twice, so that the supervisor adopts the new process as its child. Return True in that process."""
    reader, writer = os.pipe()
    with os.fdopen(reader, "rb", 0) as answer, os.fdopen(writer, "wb", 0) as report:
        if (between := os.fork()) == 0:
            if (pid := os.fork()) == 0:
                return True
            report.write(b"%d" % pid)
            os._exit(0)
        report.close()
        os.waitpid(between, 0)
        channel.send(answer.read())
    return False


def _serve() -> str | None:
    """Fork on request. Return its name in each new process, and None in the server once that is idle."""
    with socket.socket(fileno=os.dup(0)) as channel, suppress(TimeoutError, ConnectionError):
        channel.settimeout(_IDLE_S)
        while True:
            name, descriptors, *_ = socket.recv_fds(channel, 256, 8)
            if not name:
                break
            if _fork_orphan(channel):
                os.dup2(descriptors[0], 0)
                os.close(descriptors[0])
                return name.decode()
            for descriptor in descriptors:
                os.close(descriptor)
    return None


def main() -> None:
    gc.disable()
    child, *_ = [importlib.import_module(module) for module in _SHARED]
    gc.freeze()  # a collection would write to every object, and so copy the shared pages
    if (name := _serve()) is None:
        os._exit(0)
    gc.enable()
    os.setpgid(0, 0)
    set_title(f"{child.__name__} {name}")
    child.main(name)


if __name__ == "__main__":
    main()
