"""Leave no orphans."""

import os
import select
import threading

from covimap.protocol.system import be_killed_with_parent


def end_with_parent() -> None:
    """End this process when its parent ends, however that happens. The parent holds standard input open."""
    be_killed_with_parent()
    if select.select([0], [], [], 0)[0]:  # it has ended already, so the kernel will send no signal
        os._exit(0)

    def watch() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
