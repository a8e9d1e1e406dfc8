"""Each fault is put into the pictures, and a model is adjusted to them as a mapper would."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from msgspec.structs import replace as replace_fields

from covimap.nodes.sfm.diagnostics import uncertainty
from covimap.nodes.sfm.diagnostics.findings import bending
from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import Outsider
from covimap.nodes.sfm.diagnostics.verdict import judge_model
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, DISTORTION, FOCAL
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.geometry.transforms import angle_deg, centres, stepped
from covimap.protocol.positions import Position
from covimap.protocol.tables import Fix, Obstacle
from covimap.protocol.world import from_enu
from covimap.tools.evaluation import pair_errors_deg
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.diagnostics.shoots import POSES, XYZ, Shoot
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, in_camera, pose_at


def doubts(evidence):
    """By code, in their order."""
    quality = judge_model(evidence).quality
    found = {finding.code: finding for finding in quality.findings if finding.severity != "good"}
    assert (quality.verdict == "good") == (not found)
    return found


def first_doubt(evidence):
    return next(iter(doubts(evidence).values()))


def lens_with(param, value):
    intrinsics = PINHOLE.copy()
    intrinsics[param] = value
    return intrinsics


@pytest.fixture(scope="module")
def right():
    return Shoot.of().evidence()


@pytest.mark.parametrize("noise_px", [0.1, 0.5, 1.2])
@pytest.mark.parametrize("source", ["guess", "given"])
def test_a_right_model_is_good_however_noisy(noise_px, source):
    quality = judge_model(Shoot.of(noise_px=noise_px, source=source).evidence()).quality
    assert (quality.verdict, quality.findings) == ("good", [])
    assert quality.reprojection_px == pytest.approx(1.13 * noise_px, rel=0.1)


@pytest.mark.parametrize("shared_px", [0, 0.15])
def test_the_true_errors_are_within_their_bounds_95_times_in_100(shared_px, monkeypatch):
    """Also where neighbours in a picture have a part of their error in common."""
    for factor in ("_UNSEEN_TURN", "_UNSEEN_SHIFT"):  # these features come from no detector, and this lens is exact
        monkeypatch.setattr(uncertainty, factor, 1.0)
    monkeypatch.setattr(uncertainty, "_LACKING_BY_MODEL", {})
    within = []
    for seed in range(18):
        path = orbit(8, 10, 3, degrees=(40, 120, 300)[seed % 3])
        shoot = Shoot.of(path, XYZ[:300], noise_px=(0.2, 0.4)[seed % 2], seed=seed)
        row, column = np.nan_to_num(shoot.xy // 100).astype(int).transpose(2, 0, 1)
        shoot.xy += np.random.default_rng([seed, 1]).normal(0, shared_px, (8, 10, 8, 2))[np.c_[:8], row, column]
        e = shoot.evidence()
        judgement, true = judge_model(e), align_poses(path, e.pose, np.median(e.depth)).poses(path)
        for pose, truth, image in zip(e.pose, true, judgement.images, strict=True):
            errors = np.linalg.norm(centres(pose) - centres(truth)), angle_deg(pose[:, :3] @ truth[:, :3].T)
            within.append(np.less(errors, (image.uncertainty.position, image.uncertainty.rotation_deg)))
    assert all(0.85 <= share <= 0.99 for share in np.mean(within, axis=0)), np.mean(within, axis=0)


@pytest.mark.parametrize("factor", [0.8, 1.2, 2.0])
def test_a_given_focal_length_that_is_wrong_is_named_with_the_right_one(factor):
    found = first_doubt(Shoot.of(intrinsics=lens_with(FOCAL, 800 * factor), source="given").evidence())
    assert found.code == "wrong_camera"
    assert float(found.message.split("near ")[1].split()[0]) == pytest.approx(800, rel=0.05)


@pytest.mark.parametrize(
    ("lenses", "code", "words"),
    [
        ([plain_intrinsics("OPENCV_FISHEYE", 450, *SIZE)], "wrong_lens_model", "fisheye"),
        ([lens_with(ASPECT, 1.3)], "wrong_lens_model", "not square"),
        ([PINHOLE, lens_with(FOCAL, 850), lens_with(FOCAL, 750)], "lens_varies", "zoom"),
        ([PINHOLE, lens_with(CX, 440), lens_with(CX, 560)], "lens_varies", "crops"),
    ],
    ids=["fisheye", "squashed", "zoom", "crops"],
)
def test_a_lens_that_the_model_cannot_hold_is_named(lenses, code, words):
    start = lens_with(FOCAL, lenses[0][FOCAL])
    found = first_doubt(Shoot.of(xyz=XYZ * 800 / start[FOCAL], lenses=lenses, intrinsics=start).evidence())
    assert found.code == code and words in found.message


def test_a_rolling_shutter():
    shoot, random = Shoot.of(video=True), np.random.default_rng(0)
    for pose, xy in zip(POSES, shoot.xy, strict=True):
        steps = np.nan_to_num(xy[:, 1:] / SIZE[1] - 0.5) * np.append(random.normal(0, 0.015, 3), np.zeros(3))
        local = np.einsum("nij,nj->ni", stepped(np.tile(pose, (len(xy), 1, 1)), steps), np.c_[XYZ, np.ones(len(XYZ))])
        xy += pixels(PINHOLE, local) - pixels(PINHOLE, in_camera(pose, XYZ))
    assert "rolling shutter" in first_doubt(shoot.evidence()).message


def test_a_lens_that_no_camera_has():
    intrinsics = lens_with(DISTORTION, -0.6)
    found = doubts(Shoot.of(xyz=0.6 * XYZ, lenses=[intrinsics], intrinsics=intrinsics).evidence())
    assert "folds the picture" in found["impossible_lens"].message


def rippled(rows, px, **rest):
    """As no lens would."""
    shoot = Shoot.of(**rest)
    for row in rows:
        shoot.xy[row] += px * np.sin(shoot.xy[row, :, ::-1] / 45 + 2 * row)
    return shoot.evidence()


def test_errors_with_a_pattern():
    assert "residual_pattern" in doubts(rippled(range(12), 1.5, video=True))


def test_photos_that_fit_worse_than_their_fellows():
    assert sorted(doubts(rippled([2, 7], 0.7))["odd_images"].images) == ["02.jpg", "07.jpg"]


def test_two_places_that_share_only_a_poster():
    random, place = np.random.default_rng(0), np.arange(8) % 2
    xyz = random.uniform(-1, 1, (3000, 3)) * (5, 4, 0.3)
    shoot = Shoot.of(np.array([pose_at((0.4 * n - 1.4, 0.3 * (n % 3), -9)) for n in range(8)]), xyz, source="given")
    assert not doubts(shoot.evidence())
    shoot.xy[(np.abs(xyz[:, :2]).max(axis=1) > 1.5) & (place[:, None] != np.arange(3000) % 2)] = np.nan
    assert "look alike" in doubts(shoot.evidence())["folded"].message


def test_regions_that_look_different_from_far_apart_are_no_second_place():
    random, side = np.random.default_rng(0), np.arange(6) % 2
    xyz = random.uniform(-1, 1, (3000, 3)) * (5, 4, 0.3)
    path = np.array([pose_at((3.6 * side[n] - 1.8, 0.2 * (n // 2) - 0.3, -9)) for n in range(6)])
    shoot = Shoot.of(path, xyz, source="given")
    shoot.xy[(np.abs(xyz[:, :2]).max(axis=1) > 1.5) & (side[:, None] != np.arange(3000) % 2)] = np.nan
    assert "folded" not in doubts(shoot.evidence())


def test_a_scale_that_shrinks_along_a_stream_is_remarked_on():
    sizes = 0.87 ** np.arange(24)
    path = np.array([pose_at((x, 0, -4 * size)) for x, size in zip(np.cumsum(sizes), sizes, strict=True)])
    clouds = [
        centre + size * (cloud(40, (0, 180), (0.3, 1.5), n) + np.array([0, 0, 4]))
        for n, (centre, size) in enumerate(zip(centres(path), sizes, strict=True))
    ]
    shoot = Shoot.of(path, np.vstack(clouds), source="given", video=True, detected=1)
    shoot.xy[np.abs(np.arange(24)[:, None] - np.arange(24 * 40) // 40) > 2] = np.nan
    found = {finding.code: finding for finding in judge_model(shoot.evidence()).quality.findings}
    assert found["scale_drift"].images == ["21.jpg", "02.jpg"]


def test_something_that_moves_in_the_scene():
    shoot, moving = Shoot.of(), np.arange(500) < 170
    shoot.xy[:, moving, 1] += 15 * np.arange(12)[:, None]
    assert "unexplained_matches" in doubts(shoot.evidence(used=~moving))


def seen_twice(count, degrees):
    """A model in which each image has points in common with its neighbours alone, and the last's match the first's."""
    path = orbit(count, 10, 3, degrees)
    owner = np.arange(60 * count) // 60
    xyz = cloud(60 * count, (0, 180), (1, 3))
    xyz[owner == count - 1] = xyz[owner == 0] + (0, 0.4 if degrees > 300 else 3, 0)
    shoot = Shoot.of(path, xyz, source="given", detected=1)
    shoot.xy[np.abs(np.arange(count)[:, None] - owner) > 1] = np.nan
    return shoot.evidence(matched=np.column_stack([np.flatnonzero(owner == 0), np.flatnonzero(owner == count - 1)]))


def test_a_loop_that_is_not_closed():
    assert {"00.jpg", "15.jpg"} <= set(doubts(seen_twice(16, 340))["open_loop"].images)


def test_strong_matches_that_the_poses_contradict():
    assert {"00.jpg", "07.jpg"} <= set(doubts(seen_twice(8, 60))["folded"].images)


def test_a_focal_length_far_from_that_in_exif():
    assert not doubts(Shoot.of(photo={"focal_px": 830}).evidence())
    assert "EXIF says 1000" in doubts(Shoot.of(photo={"focal_px": 1000}).evidence())["exif_disagrees"].message
    assert not doubts(Shoot.of(photo={"focal_px": 1600, "other_focals_px": (800,)}).evidence())


def with_fixed(shoot, count, low, high):
    """With features that keep their place in every picture."""
    random = np.random.default_rng(1)
    xy = random.uniform(low, high, (count, 2)) + random.normal(0, 0.3, (len(shoot.pose), count, 2))
    far = np.c_[(xy[0] - np.divide(SIZE, 2)) / 800, np.ones(count)] @ shoot.pose[0, :, :3] * 1000
    return replace(shoot, xy=np.hstack([shoot.xy, xy]), xyz=np.vstack([shoot.xyz, far]))


def test_a_stamp_is_found_with_its_place():
    found = first_doubt(with_fixed(Shoot.of(), 80, (20, 650), (300, 730)).evidence(used=np.arange(580) < 500))
    assert found.code == "fixed_to_camera" and "bottom left" in found.message


def test_the_horizon_of_a_straight_drive_is_not_fixed_to_the_camera():
    path = np.array([pose_at((0.3 * np.sin(n), 0, 0.5 * n - 12)) for n in range(10)])
    assert not doubts(with_fixed(Shoot.of(path, source="given"), 150, (300, 300), (700, 400)).evidence())


def test_a_turn_on_the_spot():
    path = np.array([pose_at((0.02 * n, 0.02 * (n % 2), -10), (0, 0.06 * n - 0.2, 0)) for n in range(8)])
    assert "no_parallax" in doubts(Shoot.of(path).evidence())


def test_one_camera_that_stands_apart_lends_no_parallax_to_the_others():
    path = [pose_at((0.02 * n, 0.02 * (n % 2), -10), (0, 0.02 * n - 0.2, 0)) for n in range(20)]
    assert "no_parallax" in doubts(Shoot.of(np.array([*path, pose_at((1.5, 0, -10))]), detected=0.9).evidence())


def test_flat_ground_from_straight_above_leaves_the_focal_length_open():
    path = np.array([pose_at((x, y, -10)) for x in (-2, 0, 2) for y in (-1.5, 0, 1.5)])
    ground = np.random.default_rng(0).uniform(-1, 1, (400, 3)) * (7, 5, 0.02)
    assert "flat" in doubts(Shoot.of(path, ground).evidence())["uncertain_focal_length"].message
    assert not doubts(Shoot.of(path, ground, source="given").evidence())


def halves(ties):
    """Each half of the images has points of its own, but for the `ties` (images, points) that are shown too."""
    shoot = Shoot.of()
    shoot.xy[((np.arange(12) < 6)[:, None] != (np.arange(500) % 2 == 0)) & ~ties] = np.nan
    return shoot.evidence()


def test_two_parts_on_a_few_points():
    judgement = judge_model(halves(np.arange(500) < 24))
    found = {finding.code: finding for finding in judgement.quality.findings}["weak_link"]
    assert found.severity == "doubtful" and found.message.startswith("6 images")


def test_two_parts_on_one_image_have_no_common_scale():
    assert "uncertain_poses" in doubts(halves((np.arange(12) == 5)[:, None]))


def test_one_weak_image_is_only_a_remark():
    shoot = Shoot.of()
    shoot.xy[3, np.argsort(np.linalg.norm(shoot.xy[3] - (500, 375), axis=1))[5:]] = np.nan
    judgement = judge_model(shoot.evidence())
    assert judgement.quality.verdict == "good"
    assert [image.name for image in judgement.images if image.weak] == ["03.jpg"]


def test_an_image_without_points_leaves_the_bounds_of_the_others(right):
    shoot = Shoot.of()
    shoot.xy[3] = np.nan
    before, after = (judge_model(e).images[8].uncertainty.position for e in (right, shoot.evidence()))
    assert after == pytest.approx(before, rel=0.5)


def test_a_model_of_few_points():
    assert "few_points" in doubts(Shoot.of(POSES[:4], XYZ[:40]).evidence())


def test_numbers_that_are_not_finite(right):
    assert "degenerate" in doubts(replace(right, pose=right.pose * np.nan))


def test_two_images_alone():
    assert "too_few_images" in doubts(Shoot.of(POSES[:2], source="given").evidence())


def test_images_that_match_and_fit_no_pose(right):
    outsiders = [Outsider(f"x{n}.jpg", 400, "no_pose") for n in range(5)]
    assert doubts(replace(right, outsiders=outsiders))["images_left_out"].images[0] == "x0.jpg"
    assert not doubts(replace(right, outsiders=[other._replace(matches=20) for other in outsiders]))


@pytest.mark.parametrize("obstacle", ["", *get_args(Obstacle)[1:]])
@pytest.mark.parametrize("explained", [False, True])
def test_a_model_that_leaves_out_one_image_which_matches_it_well_is_not_plain_good(right, obstacle, explained):
    assert not judge_model(right).quality.findings
    quality = judge_model(replace(right, outsiders=[Outsider("x.jpg", 60, obstacle, explained)])).quality
    assert [(found.code, found.severity, found.images) for found in quality.findings] == [
        ("images_left_out", "good", ["x.jpg"])
    ]


@pytest.mark.parametrize("explained", [False, True])
def test_many_photos_called_mirrored_are_a_doubt_unless_geometry_has_shown_it(right, explained):
    outsiders = [Outsider(f"x{n}.jpg", 400, "mirrored", explained) for n in range(5)]
    assert list(doubts(replace(right, outsiders=outsiders))) == ["images_left_out"] * (not explained)


def test_posed_photos_that_the_mapper_found_to_fit_flipped_are_named(right):
    assert doubts(replace(right, fit_flipped=(3,)))["mirrored"].images == ["03.jpg"]


def located(evidence, enu, accuracy_m):
    places = from_enu(enu + np.random.default_rng(0).normal(0, accuracy_m, enu.shape), (47.0, 8.0, 400.0)).tolist()
    photos = [
        photo.at(Position(*at, accuracy_m, accuracy_m)) for photo, at in zip(evidence.photos, places, strict=True)
    ]
    return replace(evidence, photos=photos)


def test_gps_shows_a_bend_if_it_is_accurate_enough(right):
    flat = 10 * centres(POSES)
    bent = flat + np.outer(np.linspace(-1, 1, 12) ** 2, (0, 4, 0)) * np.linspace(1, -1, 12)[:, None]
    assert "gps_disagrees" in doubts(located(right, bent, 0.02))
    assert not doubts(located(right, bent, 3.0))
    assert not doubts(located(right, flat, 0.02))


def test_a_bowl_shows_in_positions_that_state_no_accuracy():
    plan = np.array([(x, y, -10.0) for x in range(-2, 3) for y in range(-2, 2)])
    e = Shoot.of(np.array([pose_at(centre) for centre in plan]), XYZ[:200], source="given").evidence()

    def with_heights(lower):
        enu = plan * (10, -10, 0) - np.outer(lower, (0, 0, 1))
        return replace(e, photos=[replace_fields(photo, fix=Fix()) for photo in located(e, enu, 0.05).photos])

    assert "a bowl" in doubts(with_heights(0.15 * np.sum(plan[:, :2] ** 2, axis=1)))["bowl"].message
    assert not doubts(with_heights(np.sin(np.arange(20) / 3)))


def test_panoramas_that_were_mapped_as_pinholes():
    e = Shoot.of().evidence()
    wide = [replace_fields(e.calibrations[0], height=500)]
    assert not doubts(replace(e, calibrations=wide))
    e.pairs.xy[:, 0, ::2] += 30
    assert "EQUIRECTANGULAR" in first_doubt(replace(e, calibrations=wide)).message


def test_one_false_position_is_only_a_remark(right):
    enu = 10 * centres(POSES) + np.outer(np.arange(12) == 4, (3000, 0, 0))
    (found,) = judge_model(located(right, enu, 1.0)).quality.findings
    assert (found.code, found.severity, found.images) == ("gps_disagrees", "good", ["04.jpg"])


def as_crowd(evidence):
    """Give each image a camera of its own, in one of three groups."""
    known, count = evidence.calibrations[0], len(evidence)
    own = [replace_fields(known, group=f"size {n % 3} 1000x750", alone=True, own=("focal",)) for n in range(count)]
    return replace(evidence, camera=np.arange(count), calibrations=own, intrinsics=evidence.intrinsics[[0] * count])


@pytest.mark.parametrize(("flipped", "severity"), [((3, 7), "good"), (tuple(range(7)), "doubtful")])
def test_a_crowd_is_judged_by_its_body_and_its_odd_photos_are_named(right, flipped, severity):
    assert "mirrored" in doubts(replace(right, fit_flipped=flipped))
    quality = judge_model(replace(as_crowd(right), fit_flipped=flipped)).quality
    (finding,) = (finding for finding in quality.findings if finding.code == "mirrored")
    assert (quality.verdict, finding.images) == (severity, [f"{n:02d}.jpg" for n in flipped])


def strip(k2):
    """One straight line over flat ground, through a lens with this second coefficient, and its ends' true bend."""
    lens, random = PINHOLE.copy(), np.random.default_rng(0)
    lens[[DISTORTION, DISTORTION + 1]] = -0.01, k2
    path = np.array([pose_at([0, 10 * n, 0], random.normal(0, (0.004, 0.004, 0.03))) for n in range(20)])
    ground = random.uniform((-32, -25, 49.5), (32, 215, 50.5), (5000, 3))
    e = Shoot.of(path, ground, [lens], noise_px=0.05, source="exif").evidence()
    ours, true = (pose[0, :, :3] @ pose[-1, :, :3].T for pose in (e.pose, path))
    return e, angle_deg(ours @ true.T)


def test_a_strip_that_a_lacking_term_bends_is_doubted_and_its_bounds_allow_for_that():
    (bent, bend_deg), (straight, _) = strip(0.008), strip(0.0)
    assert doubts(bent) and not doubts(straight)
    assert "weak_geometry" in [finding.code for finding in bending.find(Measures(bent))]
    ends = [judge_model(e).images[0].uncertainty.rotation_deg for e in (bent, straight)]
    assert ends[0] > bend_deg > 1 > ends[1]


def test_the_change_that_lacking_terms_would_make_is_that_of_the_error():
    lens = lens_with(CX, 508)
    e = Shoot.of(lenses=[lens], noise_px=0.05, source="given", intrinsics=PINHOLE.copy()).evidence()
    true_deg = np.nanmean(pair_errors_deg(e.pose, POSES))
    assert Measures(e).bounds.lacking_deg == pytest.approx(true_deg, rel=0.3) and true_deg > 0.3
    assert "--refine-camera" in judge_model(e).quality.findings[0].message


def test_positions_that_scatter_from_photo_to_photo_blame_the_receiver():
    e = Shoot.of(orbit(36, 10, 3, degrees=200)).evidence()
    noisy = 10 * centres(e.pose) + np.random.default_rng(1).normal(0, 1.0, (36, 3))
    quality = judge_model(located(e, noisy, 0.05)).quality
    assert quality.verdict == "good" and "receiver is at fault" in quality.findings[0].message
    bent = 10 * centres(e.pose) + np.outer(np.linspace(-1, 1, 36) ** 3, (0, 6, 0))
    assert "gps_disagrees" in doubts(located(e, bent, 0.05))
