import os
from pathlib import PurePosixPath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covimap.protocol.sources import find_sources, redact, safe_name


def test_a_folder_is_listed_in_natural_order_without_clutter(tmp_path):
    for name in ["10.jpg", "9.jpg", "sub/1.JPG", ".DS_Store", "._9.jpg", "Thumbs.db", "9.xmp", "old.map/covimap.json"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"x")
    (tmp_path / "sub" / "loop").symlink_to(tmp_path)
    assert [source.name for source in find_sources([tmp_path])] == ["sub/1.JPG", "9.jpg", "10.jpg"]
    assert [source.name for source in find_sources([tmp_path / "sub" / "1.JPG"])] == ["1.JPG"]


def test_content_decides_between_photo_and_video(tmp_path, photos, video):
    (tmp_path / "a.mp4").write_bytes(next(photos.path.iterdir()).read_bytes())
    (tmp_path / "b.jpg").write_bytes(video.path.read_bytes())
    assert [source.kind for source in find_sources([tmp_path])] == ["photo", "file"]


@settings(max_examples=300, derandomize=True, database=None)
@given(st.text() | st.binary().map(os.fsdecode) | st.text("./\\a\0 "))
def test_a_safe_name_stays_inside_its_folder(name):
    safe = safe_name(name)
    path = PurePosixPath(safe.encode().decode())
    assert path.parts and not path.is_absolute() and ".." not in path.parts
    assert not set(safe) & set("\0\n\x1b\\")


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://admin:hunter2@127.0.0.1:554/live",
        "rtsp://admin:hunter2/a@b@127.0.0.1/live",
        "http://127.0.0.1/video?user=admin&pwd=hunter2",
        "rtsp://127.0.0.1/user=admin_password=hunter2_channel=1",
    ],
)
def test_no_password_is_left_in_a_name(url):
    (source,) = find_sources([url])
    assert "127.0.0.1" in source.name
    assert "hunter2" not in f"{source!r} {redact(url)}"
