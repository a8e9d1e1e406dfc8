"""Strangers' photos: a lens each, in a few sizes, without EXIF."""

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, DISTORTION, FOCAL
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.mapping.calibration import sharing
from covimap.protocol.tables import Photo
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import cloud, pose_at, seen
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants

SIZES = (1000, 750), (1000, 750), (1000, 667), (900, 900)


def lens(focal_px, size, distortion=0.0, model="SIMPLE_RADIAL"):
    intrinsics = plain_intrinsics(model, focal_px, *size)
    intrinsics[DISTORTION] = distortion
    return intrinsics


class Crowd(Site):
    def __init__(self, lenses, path=None, xyz=None, sees=None):
        self.lenses, self.sizes = lenses, [tuple(int(side) for side in 2 * own[[CX, CY]]) for own in lenses]
        self.path = np.array(orbit(len(lenses), 10, 2, degrees=7 * len(lenses)) if path is None else path)
        self.xyz, self.landmarks, self.xy = cloud(900, (0, 180), (1, 5)) if xyz is None else xyz, [], []
        for image, (pose, own, size) in enumerate(zip(self.path, lenses, self.sizes, strict=True)):
            xy = seen(self.xyz, pose, own, 0.3, seed=image).astype(np.float32)
            visible = ((xy > 0) & (xy < size)).all(axis=1) & (True if sees is None else sees[:, image])
            self.landmarks.append(np.flatnonzero(visible))
            self.xy.append(xy[visible])

    @classmethod
    def of(cls, focals_px, **others):
        return cls([lens(focal_px, SIZES[n % len(SIZES)]) for n, focal_px in enumerate(focals_px)], **others)

    def photo(self, image):
        return Photo(f"{image:06d}.jpg", f"{image:064x}", *self.sizes[image])

    def scene(self, pairs=None, **tables):
        mapper, pairs = self.mapper(pairs=[], **tables), self.pairs() if pairs is None else pairs
        for image in range(len(self.path)):
            mapper.add_pairs(pair for pair in pairs if pair[0] == image)
            mapper.advance()
        mapper.settle()
        check_invariants(mapper.scene)
        return mapper.scene


def focals(scene, images):
    return [scene.intrinsics(image)[FOCAL] for image in images]


def test_strangers_of_one_size_get_a_focal_length_each_from_the_start(monkeypatch):
    """Model selection is off, so nothing could part them later."""
    true = [1000, 1025, 1900, 800, 980, 620, 1200, 900]
    assert focals(Crowd.of(true).scene(review={"enabled": False}), range(8)) == pytest.approx(true, rel=0.005)
    monkeypatch.setattr(sharing, "_ONE_SOURCE_SHARE", 0.0)
    assert focals(Crowd.of(true).scene(review={"enabled": False}), range(8)) != pytest.approx(true, rel=0.005)


def test_one_cameras_photos_among_other_sizes_come_to_share_it_and_later_ones_start_so():
    site = Crowd([lens(850, size) for size in [(640, 480)] * 5 + [SIZES[0]] * 14])
    scene = site.scene(site.pairs(range(5, 19)))
    assert len(set(scene.arrays.camera[5:19])) == 1
    assert focals(scene, [5]) == pytest.approx([850], rel=0.005)
    assert site.error(scene, range(5, 19)) < 0.01


def test_two_small_models_of_one_size_do_not_share_a_focal_length():
    site = Crowd([lens(f, SIZES[0]) for f in (700, 700, 700, 1400, 1400, 1400)] + [lens(800, (640, 480))] * 3)
    scene = site.scene([*site.pairs([0, 1, 2]), *site.pairs([3, 4, 5])])
    assert focals(scene, range(6)) == pytest.approx([700] * 3 + [1400] * 3, rel=0.05)


@pytest.mark.parametrize(("tilt", "posed"), [(0.0, False), (0.5, True)], ids=["frontal", "oblique"])
def test_a_strangers_view_of_one_wall_gets_a_pose_only_if_that_fixes_its_zoom(tilt, posed):
    random = np.random.default_rng(0)
    wall = random.uniform((-3, -2, 12), (3, 2, 12), (300, 3))
    xyz = np.vstack([wall, random.uniform((-5, -3, 7), (5, 3, 16), (500, 3))])
    path = [pose_at([x, 0.4 * np.sin(3 * x), 0], [0.03 * x, 0.05 * x, 0]) for x in np.linspace(-3, 3, 6)]
    path.append(pose_at([10 * np.sin(tilt), 0, 12 - 10 * np.cos(tilt)], [0, tilt, 0]))
    sees = np.ones((800, 7), bool)
    sees[300:, 6] = False
    site = Crowd.of([700, 900, 1000, 800, 750, 850, 1300], path=path, xyz=xyz, sees=sees)
    assert len(site.landmarks[6]) > 200
    scene = site.scene()
    assert scene.pending == ({} if posed else {6: "uncertain_pose"})
    assert site.error(scene, range(6 + posed)) < 0.05


@pytest.mark.parametrize(("scale", "shift"), [(1.0, (-150, -40)), (1.4, (-260, -90)), (0.6, (0, 0))])
def test_crops_and_resized_copies_of_one_photo_make_no_model(scale, shift):
    site = Crowd.of([900] * 4)
    noise = np.random.default_rng(0).normal(0, 0.3, (4, *site.xy[0].shape))
    site.landmarks = [site.landmarks[0]] * 4
    site.xy = [(site.xy[0] * scale ** (n / 3) + np.multiply(shift, n / 3) + noise[n]).astype("f") for n in range(4)]
    scene = site.scene()
    assert not scene.models
    assert set(scene.pending.values()) == {"no_parallax"}


def test_a_photo_that_no_ordinary_lens_explains_loses_its_pose_for_good():
    lenses = Crowd.of([700, 900, 1000, 800, 750, 850, 1100, 950, 800, 900]).lenses
    path = orbit(10, 10, 2, degrees=70)
    site = Crowd([*lenses, lens(300, (1000, 500), model="OPENCV_FISHEYE")], [*path, orbit(10, 4, 1, degrees=70)[8]])
    scene = site.scene()
    assert scene.pending == {10: "impossible_lens"}
    assert site.error(scene, range(10)) < 0.03
