import os
from pathlib import PurePosixPath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.masks import find_masked
from covimap.protocol.feeding.sources import find_sources, redact
from covimap.protocol.messages import Masking
from covimap.protocol.names import safe_name
from covimap.tools.feeding.watching import check_watchable


def test_a_folder_is_listed_in_natural_order_without_clutter(tmp_path):
    for name in ["10.jpg", "9.jpg", "sub/1.JPG", ".DS_Store", "._9.jpg", "Thumbs.db", "9.xmp"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"x")
    (tmp_path / "sub" / "loop").symlink_to(tmp_path)
    assert [source.name for source in find_sources([tmp_path])] == ["sub/1.JPG", "9.jpg", "10.jpg"]
    assert [source.name for source in find_sources([tmp_path / "sub" / "1.JPG"])] == ["1.JPG"]


def test_a_map_is_refused_as_input_and_passed_over_inside_a_folder(stored, tmp_path):
    for named in ([stored.path], sorted(stored.path.iterdir()), [stored.store("matching")]):
        with pytest.raises(CovimapError, match=r"stored\.map: this is a map, which keeps its photos without"):
            find_sources(named)
    with pytest.raises(CovimapError, match="this is a map"):
        check_watchable(stored.path)
    with pytest.raises(CovimapError, match=r"holds no images, except in .*stored\.map, which is a map"):
        find_sources([tmp_path])
    assert find_sources([stored.originals]), "which is how the photos of a damaged map are saved"

    (tmp_path / "day").mkdir()
    for name in ("day/1.jpg", "day/covimap.json", "covimap.json"):  # as a user may call the output of `status --json`
        (tmp_path / name).write_bytes(b"x")
    sources, remarks = find_masked([tmp_path], Masking())
    assert [source.name for source in sources] == ["day/1.jpg"]
    assert remarks == (f"passed over {stored.path}, which is a map",)


def test_content_decides_between_photo_and_video(tmp_path, photos, video):
    (tmp_path / "a.mp4").write_bytes(next(photos.path.iterdir()).read_bytes())
    (tmp_path / "b.jpg").write_bytes(video.path.read_bytes())
    assert [source.kind for source in find_sources([tmp_path])] == ["photo", "file"]


LONG_NAMES = st.lists(st.builds(str.__mul__, st.text("é. /\udce9", max_size=3), st.integers(1, 900))).map("".join)


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.text() | st.binary().map(os.fsdecode) | st.text("./\\a\0 ") | LONG_NAMES)
def test_a_safe_name_stays_inside_its_folder(name):
    safe = safe_name(name)
    path = PurePosixPath(safe.encode().decode())
    assert path.parts and not path.is_absolute() and ".." not in path.parts
    assert max(len(part.encode()) for part in path.parts) <= 255 and len(safe.encode()) <= 3000
    assert safe_name(safe) == safe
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


def test_a_link_upward_brings_in_nothing_and_a_broken_one_is_reported(tmp_path):
    for name in ("photos/1.jpg", "private/2.jpg", "elsewhere/3.jpg"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(b"x")
    for link, target in (("up", ".."), ("self", "self"), ("more", "../elsewhere"), ("more/back", "../photos")):
        (tmp_path / "photos" / link).symlink_to(target)
    found = {source.name: source.problem for source in find_sources([tmp_path / "photos"])}
    assert found == {"1.jpg": "", "more/3.jpg": "", "self": "cannot be read: Too many levels of symbolic links"}


def test_the_clip_of_a_live_photo_is_passed_over_but_no_other_video(tmp_path):
    clip = b"\0\0\0\x14ftypqt  " + bytes(200_000)
    live = clip + b"com.apple.quicktime.content.identifier"
    for name, data in {"1.HEIC": b"x", "1.MOV": live, "2.jpg": b"x", "2.mov": clip, "3.MOV": live}.items():
        (tmp_path / name).write_bytes(data)
    assert [source.name for source in find_sources([tmp_path])] == ["1.HEIC", "2.jpg", "2.mov", "3.MOV"]
