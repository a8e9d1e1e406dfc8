import pytest

from tests.support import read_frames


@pytest.fixture(scope="session")
def frames(video):
    """Small ones, since these tests are about getting them."""
    return [rgb[::3, ::3].copy() for rgb in read_frames(video.path)]
