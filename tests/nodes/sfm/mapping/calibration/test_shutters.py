"""Rolling shutters: the pictures are made row by row from a moving camera, by no formula of the product."""

import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import READOUT
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.rolling_shutter import fit_velocity, pixel_velocities, row_phase
from covimap.nodes.sfm.geometry.transforms import stepped
from covimap.nodes.sfm.scene.checkpoint import Checkpoint
from covimap.nodes.sfm.scene.graph import ids
from covimap.protocol.cameras import CameraHints, parse_camera, parse_hints
from covimap.protocol.errors import UsageError
from covimap.protocol.world import from_enu
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, in_camera, pose_at
from tests.nodes.sfm.mapping.sites import Site, Video

FPS = 15


def exposed(path_at, times, xyz, readout_s):
    """A site whose features lie where the row that passes them has seen them."""
    site, random = Site([path_at(time) for time in times], xyz), np.random.default_rng(1)
    for image, time in enumerate(times):
        points, xy = xyz[site.landmarks[image]], site.xy[image].astype(float)
        phases = np.linspace(-0.6, 0.6, 13)
        views = np.array([pixels(PINHOLE, in_camera(path_at(time + readout_s * p), points)) for p in phases])
        for _ in range(3):
            at = (xy[:, 1] / SIZE[1] - 0.5 - phases[0]) / (phases[1] - phases[0])
            row = at.astype(int).clip(0, len(phases) - 2)
            before, after = (views[row + step, np.arange(len(points))] for step in (0, 1))
            xy = before + (at - row)[:, None] * (after - before)
        site.xy[image] = (xy + random.normal(0, 0.15, xy.shape)).astype(np.float32)
    return site


def walk(time):
    turn = 0.02 * np.sin(4.1 * time), 0.12 * np.sin(2.5 * time), 0.02 * np.sin(3.3 * time)
    return pose_at([3 * time, 0.1 * np.sin(2 * time), 0.2 * np.cos(time)], turn)


def filmed(readout_s, hints=None, path_at=walk, seconds=4):
    xyz = np.random.default_rng(0).uniform((-10, -5, 7), (10 + 3 * seconds, 5, 14), (120 * (6 + seconds), 3))
    site = exposed(path_at, np.arange(seconds * FPS + 1) / FPS, xyz, readout_s)
    site.declared |= {"hints": hints} if hints else {}
    video = Video(site, every=3, fps=FPS).play()
    video.pipeline.finish()
    return video


def readout_of(scene):
    return scene.intrinsics(0)[READOUT]


@pytest.mark.parametrize("readout_s", [0.015, 0.04, -0.03])
def test_a_readout_time_is_found_and_straightens_the_path(readout_s):
    found, ignored = filmed(readout_s), filmed(readout_s, CameraHints(readout_s=0.0))
    assert readout_of(found.scene) == pytest.approx(readout_s, rel=0.1) and readout_of(ignored.scene) == 0
    assert len(found.poses()) == 61 and found.error() < min(0.004, ignored.error() / 2)


def test_a_global_shutter_stays_one():
    scene = filmed(0.0).scene
    assert readout_of(scene) == 0 and not scene.calibration(0).extras


def test_a_given_readout_time_is_held():
    video = filmed(0.03, CameraHints(readout_s=0.03))
    assert readout_of(video.scene) == 0.03 and video.error() < 0.004


def test_a_readout_time_is_found_at_the_first_turn_after_a_long_steady_stretch():
    def steady_then_turning(time):
        return pose_at([3 * time, 0, 0], (0, 0.15 * np.sin(2.5 * max(time - 21, 0)) ** 2, 0))

    assert readout_of(filmed(0.03, path_at=steady_then_turning, seconds=26).scene) == pytest.approx(0.03, rel=0.15)


def test_features_return_to_their_places_with_a_checkpoint():
    scene = filmed(0.03).scene
    before, raw = scene.arrays.xy.copy(), scene.raw_xy(features := scene.observed(5))
    checkpoint, other = Checkpoint(scene, scene.models), scene.intrinsics(0).copy()
    other[READOUT] = 0
    scene.set_intrinsics(ids([0]), other[None], (other != scene.intrinsics(0))[None, :-1])
    np.testing.assert_allclose(scene.arrays.xy[features], raw, atol=1e-3)
    assert np.abs(raw - before[features]).max() > 2
    checkpoint.restore()
    np.testing.assert_allclose(scene.arrays.xy, before, atol=1e-3)


@pytest.mark.parametrize(("speed", "expected_s"), [(10.0, 0.04), (1.2, 0.0)])
def test_photos_get_a_velocity_from_their_flight_line_but_not_on_foot(speed, expected_s):
    """The camera keeps its heading as the lines go back and forth. Times are whole seconds."""

    def flight(time):
        line, along = divmod(time + 0.5, 8)
        return pose_at([10 * (8 - along if line % 2 else along), 14 * line, 0], (0.03 * line, 0, 0))

    xyz = np.random.default_rng(0).uniform((-40, -30, 40), (120, 60, 60), (2500, 3))
    site = exposed(flight, np.arange(24), xyz, 0.04)
    plain = site.photo

    def photo(image):
        east, north, _ = -site.path[image, :, :3].T @ site.path[image, :, 3] * speed / 10
        (gps,) = from_enu(np.array([[east, -north, 0.0]]), (47.0, 8.0, 400.0)).tolist()
        return replace(plain(image), taken=float(image), gps=tuple(gps))

    site.photo = photo
    mapper = site.mapper(site.pairs(reach=24), positions={"priors": False})
    mapper.advance()
    mapper.settle()
    assert readout_of(mapper.scene) == pytest.approx(expected_s, rel=0.15)


def test_a_velocity_is_fitted_despite_false_tracks():
    xyz, velocity = cloud(200), np.array([0.1, -0.3, 0.05, 1.0, 0.2, -2.0])
    later = stepped(np.eye(3, 4)[None], 1e-5 * velocity[None])[0]
    measured = (pixels(PINHOLE, in_camera(later, xyz)) - pixels(PINHOLE, xyz)) / 1e-5
    np.testing.assert_allclose(pixel_velocities(PINHOLE, xyz, velocity), measured, atol=0.05)
    measured[:20] += 150
    np.testing.assert_allclose(fit_velocity(PINHOLE, xyz, measured), velocity, atol=0.02)


def test_the_rows_of_a_portrait_video_are_its_columns_from_the_right():
    assert row_phase(np.array([[360.0, 0], [0, 640], [180, 9]]), 360, 640).tolist() == [-0.5, 0.5, 0]


@pytest.mark.parametrize(
    ("readout", "refine", "camera", "words"),
    [(np.nan, False, None, "not possible"), (9000, False, None, "9000 ms"), (None, True, "OPENCV", "parameters")],
)
def test_hints_that_make_no_sense_are_refused(readout, refine, camera, words):
    with pytest.raises(UsageError, match=words):
        parse_hints(readout, refine, parse_camera(camera))
