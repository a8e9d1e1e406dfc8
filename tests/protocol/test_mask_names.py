"""Which file is the mask of what, and what the user is told about it."""

import os
from pathlib import Path

import pytest

from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.masks import MaskFinder, find_masked, parse_masking
from covimap.tools.feeding import watching
from covimap.tools.feeding.sessions import make_watch


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"x")


def found(*locations, masks=None, mask=None):
    sources, remarks = find_masked(locations, parse_masking(masks, mask))
    return {source.name: [os.path.relpath(path) for path in source.masks] for source in sources}, "\n".join(remarks)


@pytest.mark.parametrize("name", ["a.b.JPG.png", "a.b.png", "A.B.jpg.PNG", "a.b.JPG", "a.b_mask.png", "a.b.mask.tif"])
def test_the_ways_to_name_a_mask(name):
    make("photos/day 1/a.b.JPG", f"m/day 1/{name}", "m/.DS_Store")
    assert found("photos", masks="m") == ({"day 1/a.b.JPG": [f"m/day 1/{name}"]}, "")


def test_the_whole_name_wins_over_the_stem_and_the_feeds_mask_is_added():
    make("photos/a.jpg", "photos/a.heic", "photos/mount.png", "m/a.jpg.png", "m/a.png")
    masks, _ = found("photos", masks="m", mask="photos/mount.png")
    assert masks == {"a.heic": ["m/a.png", "photos/mount.png"], "a.jpg": ["m/a.jpg.png", "photos/mount.png"]}


def test_equal_names_in_two_folders_keep_their_own_masks_whatever_is_fed():
    make("photos/1.jpg", "photos/left/1.jpg", "photos/right/1.jpg", "m/1.jpg.png", "m/left/1.jpg.png")
    masks, remarks = found("photos", masks="m")
    assert masks == {"1.jpg": ["m/1.jpg.png"], "left/1.jpg": ["m/left/1.jpg.png"], "right/1.jpg": []}
    assert "1 of 3 files has no mask" in remarks and "right/1.jpg" in remarks
    for location in ("photos/left", "photos/left/1.jpg"):
        masks, remarks = found(location, masks="m")
        assert masks == {"1.jpg": ["m/left/1.jpg.png"]} and "belongs to nothing that is fed: 1.jpg.png" in remarks


@pytest.mark.parametrize("folder", ["photos", "photos/cut"])
def test_masks_among_the_photos_are_not_photos(folder):
    make("photos/a.jpg", "photos/b.png", f"{folder}/a.jpg.png", f"{folder}/b.png.png")
    assert found("photos", masks=folder)[0] == {"a.jpg": [f"{folder}/a.jpg.png"], "b.png": [f"{folder}/b.png.png"]}


@pytest.mark.parametrize("locations", [["set"], ["set/images"], ["set/images", "set/masks"]])
def test_a_folder_of_masks_is_passed_over_with_advice(locations):
    make("set/images/a.jpg", "set/masks/a.jpg.png")
    masks, remarks = found(*locations)
    assert list(masks.values()) == [[]] and "`--masks set/masks`" in remarks
    masks, remarks = found(*locations, masks="set/masks")
    assert list(masks.values()) == [["set/masks/a.jpg.png"]] and not remarks


def test_photos_of_masks_can_be_fed():
    make("museum/masks/a.jpg")
    assert found("museum/masks") == ({"a.jpg": []}, "")
    with pytest.raises(CovimapError, match="except in museum/masks"):
        found("museum")


def test_a_wrong_place_is_an_error_before_anything_is_fed():
    make("photos/a.jpg", "m/b.jpg.png")
    with pytest.raises(CovimapError, match=r"that of a\.jpg would be a\.jpg\.png"):
        found("photos", masks="m")
    with pytest.raises(CovimapError, match="n: there is no such mask folder"):
        found("photos", masks="n")
    with pytest.raises(UsageError, match="did you mean --masks"):
        found("photos", mask="m")


def test_the_masks_of_a_video_and_of_single_frames():
    make("walk.mp4", "m/walk.mp4.png", "m/walk.mp4/000007.jpg.png", "frames/9.jpg", "frames/10.jpg", "m/10.png")
    masking = parse_masking("m", None)
    (video, sequence), remarks = find_masked(["walk.mp4", "frames"], masking, sequence=True)
    assert video.masks == (str(Path("m/walk.mp4.png").absolute()),)
    assert MaskFinder(masking).of_frames(video) == {7: str(Path("m/walk.mp4/000007.jpg.png").absolute())}
    assert MaskFinder(masking).of_frames(sequence) == {1: str(Path("m/10.png").absolute())}
    assert "1 of 2 frames of frames has no mask" in remarks[0]


def test_a_watched_photo_comes_again_when_its_mask_arrives(monkeypatch):
    monkeypatch.setattr(watching, "_QUIET_S", 0.0)
    make("inbox/a.jpg", "inbox/masks/early.jpg.png")
    arrivals = watching._Arrivals(*make_watch("inbox", None, False, masks="inbox/masks"))
    assert [source.masks for source in arrivals.scan().sources] == [()]
    make("inbox/masks/a.jpg.png")
    assert [len(source.masks) for source in arrivals.scan().sources] == [1]
    assert not arrivals.scan().sources
