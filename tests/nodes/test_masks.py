"""From a mask's file to what ingest stores, and to the features and tracks that it leaves."""

import os

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from covimap.nodes.sfm.decoding.masks import check_mask, packed, photo_mask, unpacked
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.sfm.tracking.tracker import Tracker
from covimap.nodes.stored.upkeep.mask_rules import mask_problems
from covimap.nodes.tracking.masking import FrameMasks, MaskFiles
from covimap.nodes.video.sources import open_source
from covimap.protocol import messages as m
from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.masks import parse_masking
from covimap.tools.bench.variants import encoded, oriented
from tests.overlays import wallpaper

SIZE = 96, 64
KEPT = np.ones(SIZE[::-1], bool)
KEPT[:16, :48] = False  # no turn or flip leaves it as it is
WHITE = Image.fromarray(KEPT * np.uint8(255))
PHOTO = Image.fromarray(np.random.default_rng(0).integers(1, 256, (*KEPT.shape, 3), np.uint8))


def png(pixels, **options):
    return encoded(pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels), "PNG", **options)


def left_by(*masks, photo=None):
    return unpacked(photo_mask([m.Mask("m.png", mask) for mask in masks], "a.jpg", photo or encoded(PHOTO)), SIZE)


def cut_out(image):
    return Image.merge("RGBA", [*image.split(), WHITE])


FORMS = {
    "1 bit": png(KEPT),
    "0 and 1": png(KEPT.astype(np.uint8)),
    "16 bits": png(KEPT * np.uint16(3)),
    "palette": png(WHITE.convert("P")),
    "dark blue": png(KEPT[..., None] * np.array([0, 0, 2], np.uint8)),
    "transparent": png(cut_out(Image.new("RGB", SIZE, "white"))),
    "opaque alpha": png(WHITE.convert("LA")),
    "JPEG": encoded(WHITE, quality=60),
    "smaller": png(WHITE.reduce(4)),
    "larger": png(WHITE.resize((289, 192), Image.Resampling.NEAREST)),
    "with an orientation": oriented(WHITE, 6, "PNG"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_mask_means_the_same(form):
    assert (left_by(FORMS[form]) == KEPT).all()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_mask_lies_upright_or_as_the_pixels_of_a_turned_photo(orientation):
    photo = oriented(PHOTO, orientation)
    assert (left_by(png(KEPT), photo=photo) == KEPT).all()
    if orientation >= 5:
        as_stored = cv2.imdecode(np.frombuffer(oriented(WHITE, orientation, "PNG"), np.uint8), cv2.IMREAD_UNCHANGED)
        assert as_stored.shape == SIZE and (left_by(png(as_stored), photo=photo) == KEPT).all()


TRANSPARENT = {
    "PNG": png(cut_out(PHOTO)),
    "turned PNG": oriented(cut_out(PHOTO), 8, "PNG"),
    "turned TIFF": oriented(cut_out(PHOTO), 6, "TIFF"),
    "WebP": encoded(cut_out(PHOTO), "WEBP"),
    "palette": png(WHITE.convert("P"), transparency=0),
    "16 bits": cv2.imencode(".png", np.asarray(cut_out(PHOTO)) * np.uint16(257))[1].tobytes(),
    "16 bits, keyed": png(KEPT * np.uint16(9000), transparency=0),
}


@pytest.mark.parametrize("form", TRANSPARENT)
def test_transparent_pixels_are_a_mask_that_adds_to_the_others(form):
    assert (left_by(photo=TRANSPARENT[form]) == KEPT).all()
    assert (left_by(png(KEPT[::2, ::-2]), photo=TRANSPARENT[form]) == KEPT & KEPT[:, ::-1]).all()


@pytest.mark.parametrize("alpha", [0, 200, 255])
def test_an_even_alpha_channel_is_no_mask(alpha):
    assert not photo_mask([], "a.png", png(Image.merge("RGBA", [*PHOTO.split(), Image.new("L", SIZE, alpha)])))


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (png(KEPT[:, :64]), r"m\.png has 64 x 64 pixels, which is not the shape of a\.jpg with 96 x 64"),
        (png(KEPT.T), r"m\.png has 64 x 96 pixels"),
        (png(KEPT & False), r"m\.png leaves nothing of a\.jpg"),
        (png(WHITE)[:60], r"m\.png cannot be used: .*truncated"),
        (b"", r"m\.png cannot be used: the file is empty"),
        (encoded(PHOTO.convert("L")), r"m\.png looks like a photo"),
    ],
    ids=["shape", "turned", "black", "cut", "empty", "photo"],
)
def test_a_bad_mask_is_named_with_its_cause(mask, cause):
    with pytest.raises(CovimapError, match=cause):
        left_by(mask)


def enlarged(kept, times):
    return packed(kept.repeat(times, axis=0).repeat(times, axis=1))


@pytest.mark.parametrize(("orientation", "lying"), [(1, KEPT), (6, KEPT), (6, np.rot90(KEPT))])
def test_a_larger_mask_is_stored_at_the_size_of_its_photo(orientation, lying):
    assert photo_mask([m.Mask("m.png", enlarged(lying, 7))], "a.jpg", oriented(PHOTO, orientation)) == packed(KEPT)


@pytest.fixture
def decoded(monkeypatch):
    """The names of the masks whose pixels are read."""
    names = []

    def picture(data, name=""):
        names.extend([name] * bool(name))
        return Picture(data, name)

    monkeypatch.setattr("covimap.nodes.sfm.decoding.masks.Picture", picture)
    return names


def test_shared_masks_are_decoded_once_for_photos_of_any_size_and_so_is_a_bad_one(decoded):
    shared, bad = [m.Mask(name, enlarged(KEPT, 5)) for name in ("one", "two")], m.Mask("bad", enlarged(KEPT, 5)[:99])
    for n in range(1, 5):
        assert photo_mask([m.Mask(f"own {n}", png(KEPT)), *shared], "a.jpg", encoded(PHOTO.resize((96 * n, 64 * n))))
    for _ in range(3):
        with pytest.raises(CovimapError, match="bad cannot be used"):
            photo_mask([bad], "a.jpg", encoded(PHOTO))
    assert [decoded.count(name) for name in ("one", "two", "bad")] == [1, 1, 1]


def test_a_mask_that_is_absurdly_larger_than_its_photo_is_refused_undecoded(decoded):
    mask = m.Mask("huge.png", png(Image.new("1", (10_500, 7_000), 1)))
    check_mask(mask)
    with pytest.raises(CovimapError, match=r"huge\.png has 10500 x 7000 pixels, which is far larger than a\.jpg with"):
        photo_mask([mask], "a.jpg", encoded(PHOTO))
    assert not decoded


@pytest.mark.parametrize(("extractor", "megapixels"), [("sift", 0.1), ("sift", 0.3), ("opencv_sift", 0.1)])
def test_all_of_an_images_features_go_to_what_its_mask_leaves(extractor, megapixels):
    options = ExtractionOptions(extractor=extractor, megapixels=megapixels, max_features=100)
    xy = extract(png(wallpaper()), options, packed(np.array([[False, True]]))).keypoints.xy
    assert len(xy) >= 95 and xy[:, 0].min() >= 239


def test_a_track_ends_where_it_runs_under_a_mask():
    grey, mask = cv2.cvtColor(wallpaper(), cv2.COLOR_RGB2GRAY), np.array([[False, True, True, True]])
    tracker = Tracker(TrackingOptions())
    views = [view for n in range(8) for view in tracker.add(grey[:, 6 * n : 6 * n + 400].copy(), None, mask)]
    assert all(len(view.xy) > 100 and view.xy[:, 0].min() > 100 for view in views)
    assert len(np.intersect1d(views[0].ids, views[-1].ids)) > 100


@pytest.mark.parametrize(("codec", "pixels", "turns"), [("png", "rgba", 0), ("prores_ks", "yuva444p10le", 1)])
def test_a_videos_transparency_is_a_mask(tmp_path, codec, pixels, turns):
    with av.open(str(path := tmp_path / "a.mov"), "w") as container:
        stream = container.add_stream(codec, rate=10)
        stream.width, stream.height, stream.pix_fmt = *SIZE, pixels
        stream.set_display_rotation(90 * turns)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(np.asarray(cut_out(PHOTO)), format="rgba")))
        container.mux(stream.encode())
    (frame,) = open_source(m.VideoSource("file", os.fsencode(path), "a.mov"), 5).pictures()
    assert np.array_equal(frame.opaque, np.rot90(KEPT, turns))


def test_a_frame_has_the_streams_mask_its_own_and_its_transparency(tmp_path):
    (frames := tmp_path / "frames").mkdir()
    (masks := frames / "masks").mkdir()
    for number, picture in enumerate([PHOTO, cut_out(PHOTO), PHOTO]):
        (frames / f"{number}.png").write_bytes(png(picture))
    (masks / "1.png").write_bytes(png(KEPT[::-1]))
    (masks / "2.png").write_bytes(png(KEPT.T))
    source = m.VideoSource("sequence", os.fsencode(frames), "frames", masking=parse_masking(masks, None))
    masking = FrameMasks(MaskFiles(source), packed(whole := KEPT[:, ::-1]), "frames", SIZE)
    first, second, third = (masking.of(n, frame) for n, frame in enumerate(open_source(source, 5).pictures()))
    assert (first == whole).all() and (second == whole & KEPT & KEPT[::-1]).all()
    assert not third.any() and "frame 2 was left out" in masking.damage and "2.png has 64 x 96" in masking.damage


def test_a_known_photo_is_mapped_anew_only_for_another_mask(ingest):
    def submit(*masks):
        receipt = ingest.answer(m.Submit(1, "a.jpg", encoded(PHOTO), masks=tuple(m.Mask("m", x) for x in masks)))
        ingest.turn()
        return receipt.outcome, receipt.image

    assert [submit(), submit(png(KEPT))] == [("accepted", 0), ("accepted", 1)]
    assert [submit(png(WHITE)), submit(), submit(png(KEPT.T))] == [("duplicate", 1)] * 2 + [("rejected", None)]
    ((image, photo),) = tables.PHOTOS.by_id(ingest.txn).items()
    assert (image, photo.name) == (1, "a.jpg") and ingest.folder.original(photo.digest).exists()
    assert tables.MASKS.by_id(ingest.txn) == {1: packed(KEPT)}
    ingest.answer(m.Remove(1, 1))
    assert not tables.MASKS.by_id(ingest.txn)


def test_a_mask_that_an_older_map_stored_at_full_size_is_recognised(ingest):
    masks = (m.Mask("m", large := enlarged(KEPT, 3)),)
    ingest.answer(photo := m.Submit(1, "a.jpg", encoded(PHOTO), masks=masks))
    ingest.answer(stream := m.OpenStream(1, "key", "a", *SIZE, False, masks=masks))
    ingest.answer(m.AddFrames(1, 1, [], shed_to=5))
    tables.MASKS.put(ingest.txn, 0, value=large)
    tables.STREAM_MASKS.put(ingest.txn, 1, value=tables.StreamMasks(large))
    assert (ingest.answer(photo).outcome, ingest.answer(stream).next_index) == ("duplicate", 5)


@pytest.mark.parametrize("live", [False, True])
def test_another_mask_restarts_a_recording_and_not_a_live_stream(ingest, live):
    def opened(*masks):
        stream = ingest.answer(m.OpenStream(1, "key", "a", *SIZE, live, masks=tuple(m.Mask("m", x) for x in masks)))
        return stream.stream, stream.next_index, stream.mask

    assert opened(png(KEPT)) == (1, 0, packed(KEPT))
    frame = m.Frame(0, 0.0, 0.0, np.arange(9, dtype="<i4"), np.ones((9, 2), "<f4"), 1.0)
    ingest.answer(m.AddFrames(1, 1, [frame], {0: b"picture"}, masks={0: packed(KEPT)}))
    assert opened() == opened(png(WHITE)) == (1, 1, packed(KEPT))
    assert opened(png(~KEPT)) == ((1, 1) if live else (2, 0)) + (packed(~KEPT),)
    ingest.answer(m.RemoveStream(1, 1 if live else 2))
    assert not tables.MASKS.by_id(ingest.txn) and not tables.STREAM_MASKS.by_id(ingest.txn)


def test_check_finds_damaged_and_stray_masks(ingest):
    ingest.answer(m.Submit(1, "a.png", png(cut_out(PHOTO))))
    assert not list(mask_problems(ingest.txn))
    tables.MASKS.put(ingest.txn, 0, value=packed(KEPT)[:50])
    tables.MASKS.put(ingest.txn, 7, value=packed(KEPT))
    tables.STREAM_MASKS.put(ingest.txn, 3, value=tables.StreamMasks())
    damaged, image, stream = mask_problems(ingest.txn)
    assert "mask of a.png is damaged" in damaged and "image 7" in image and "stream 3" in stream
