import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import lmdb
import pytest

from covimap.launch.sockets import SocketFolder
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.errors import SURVIVED, CovimapError
from covimap.protocol.folder import MARKER, MapFolder
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.rendered import Town
from tests.fixtures import stored_map
from tests.support import Rendered, covimap, write_video

DATA = Path(__file__).parent.parent.parent / "shared" / "data"


def pytest_sessionstart(session):
    """Otherwise the first services would have a process that compiles, which later ones lack."""
    if not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-m", "covimap.launch.compiling"], check=True)


@pytest.fixture(autouse=True)
def no_failure_goes_unnoticed(request, caplog):
    """The product survives a step that fails. A test must not, unless it has injected the fault."""
    folder = request.getfixturevalue("tmp_path") if "tmp_path" in request.fixturenames else None
    yield
    if request.node.get_closest_marker("injects_faults"):
        return
    logged = [record.getMessage() for when in ("setup", "call") for record in caplog.get_records(when)]
    assert not [line for line in logged if SURVIVED in line]
    for marker in folder.rglob(MARKER) if folder else ():
        failures = []
        with suppress(CovimapError, lmdb.Error):  # the test may have damaged the map
            failures = read_status(MapFolder(marker.parent), cameras=False).failures
        assert not failures, marker.parent


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return DATA


@pytest.fixture(scope="session")
def town():
    return Town(width=480, height=360)


@pytest.fixture(scope="session")
def photos(town, tmp_path_factory):
    """Twelve photos over a third of the way round the town."""
    folder = tmp_path_factory.mktemp("town") / "photos"
    return Rendered(folder, town.write_photos(folder, orbit(12, 14, 7, degrees=120)))


@pytest.fixture(scope="session")
def video(town, tmp_path_factory):
    """Sixty frames at 20 a second, over the first half of the photos' arc."""
    path, poses = tmp_path_factory.mktemp("video") / "walk.mp4", orbit(60, 13, 6, degrees=60)
    write_video(path, [town.render(pose) for pose in poses], rate=20)
    return Rendered(path, {f"walk.mp4/{index:06d}.jpg": pose for index, pose in enumerate(poses)})


@pytest.fixture(scope="session")
def mapped(photos, tmp_path_factory):
    """The photos' map. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("mapped") / "town.map"
    covimap("run", photos.path, "--map", folder)
    return folder


@pytest.fixture
def stored(tmp_path):
    """A copy of the map that is kept as a file."""
    return stored_map.unpack(tmp_path / "stored.map")


@pytest.fixture
def sockets():
    """For nodes that run in the test's own process."""
    folder = SocketFolder()
    yield folder.path
    folder.remove()
