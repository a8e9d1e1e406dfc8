import pytest

from covimap.nodes.ingest.node import IngestNode
from covimap.protocol.folder import MapLock
from covimap.protocol.store import open_writer
from tests.support import crash


@pytest.fixture
def ingest(tmp_path, sockets):
    lock = MapLock(tmp_path / "a.map")
    mapping, node = open_writer(lock.folder.store("mapping")), IngestNode(lock.folder, sockets)
    yield node
    crash(node)
    mapping.close()
    lock.release()
