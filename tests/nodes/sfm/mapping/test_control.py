"""Ground control along a street. The truth's x is east, its y is down, and its z is north."""

import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.ground_control.observations import MarkedImage, observation_of
from covimap.nodes.sfm.mapping.ground_control.survey import Survey
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.protocol.control import Control, ControlPoint, Distance, Mark, for_users
from covimap.protocol.world import from_enu, to_enu
from tests.nodes.sfm.geometry.truth import PINHOLE, SIMILARITY, SIZE, seen
from tests.nodes.sfm.mapping.sites import Site, Video, options

ORIGIN = 46.5, 7.5, 800.0
ENU_FROM_TRUTH = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def targets(site, count=8, intrinsics=PINHOLE, survey_m=0.0, apart=1):
    """Points on both sides of the wall's height and depth, each marked in three views."""
    random, points = np.random.default_rng(1), []
    for n, middle in enumerate(np.linspace(apart, len(site.path) - 1 - apart, count).round().astype(int)):
        xyz = np.array([centres(site.path[middle])[0], (-2.5, 2.5)[n % 2], (9, 13)[n // 2 % 2]])
        views = [middle - apart, middle, middle + apart]
        marks = [Mark(str(i), *seen(xyz[None], site.path[i], intrinsics, seed=n + i)[0], 10 * n + i) for i in views]
        place = from_enu(ENU_FROM_TRUTH @ xyz + random.normal(0, survey_m, 3), ORIGIN)
        points.append(ControlPoint(f"p{n}", marks, tuple(place.tolist())))
    return points


def shifted(point, *enu):
    return replace(point, position=tuple(from_enu(to_enu(np.array(point.position), ORIGIN) + enu, ORIGIN).tolist()))


def slipped(point, row, x=0, y=0):
    marks = [replace(m, x=m.x + x, y=m.y + y) if n == row else m for n, m in enumerate(point.marks)]
    return replace(point, marks=marks)


def unplaced(point):
    return replace(point, position=None)


class Mapped:
    def __init__(self, site):
        self.site, self.pipeline = site, Pipeline(options(review={"enabled": False}))
        self.mapper = mapper = self.pipeline.mapper
        for image in range(len(site.path)):
            self.pipeline.add(image, site.photo(image), site.keypoints(image))
        mapper.add_pairs(site.pairs())
        self.model = site.add_model(mapper, range(len(site.path)), SIMILARITY)
        mapper.settle()

    def survey(self, points, distances=()):
        pictures = {str(image): MarkedImage(image, *SIZE) for image in range(len(self.site.path))}
        return Survey(self.mapper, self.pipeline.frames, Control(points, list(distances)), pictures.get)

    def judge(self, points, distances=()):
        return for_users(self.survey(points, distances).judge(), [self.model])

    def fit(self, points):
        return for_users(finish(self.mapper, self.survey(points).fitting(None)), [self.model])

    def error_m(self):
        """Of the worst camera, with no alignment."""
        scene = self.mapper.scene
        placed = scene.models[self.model].world.geodetic(centres(scene.arrays.pose[: len(self.site.path)]))
        return np.linalg.norm(to_enu(placed, ORIGIN) - centres(self.site.path) @ ENU_FROM_TRUTH.T, axis=1).max()


def finish(mapper, steps):
    try:
        while True:
            next(steps)
            mapper.background.collect(wait=True)
    except StopIteration as end:
        return end.value


def states(report):
    return {point.name: point.state for point in report.points if point.state != "used"}


@pytest.fixture(scope="module")
def street():
    """Only to be judged, which moves nothing."""
    return Mapped(Site.street(16))


def test_a_good_survey_straightens_a_bent_map_and_the_frame_stays():
    intrinsics = plain_intrinsics("SIMPLE_RADIAL", 800, *SIZE)
    intrinsics[DISTORTION] = 0.006  # which the declared camera lacks
    mapped = Mapped(site := Site.street(50, intrinsics=intrinsics))
    points, before = targets(site, 10, intrinsics, 0.01), centres(mapped.mapper.scene.arrays.pose[:50])
    mapped.judge(points)
    bent = mapped.error_m()
    report = mapped.fit(points)
    assert bent > 0.3 and mapped.error_m() < bent / 2 and not states(report)
    moved = centres(mapped.mapper.scene.arrays.pose[:50]) - before
    assert np.linalg.norm(moved.mean(axis=0)) < 0.1 * np.abs(moved).max()


def test_a_poor_survey_places_a_map_without_bending_it():
    mapped = Mapped(site := Site.street(20))
    free = site.error(mapped.mapper.scene)
    report = mapped.fit(targets(site, 10, survey_m=0.5))
    assert site.error(mapped.mapper.scene) < 1.5 * free + 0.002 and not states(report)
    assert 0.3 < report.models[0].horizontal_m < 0.8 and "agree only to" in report.problems[0]


def test_a_check_point_is_measured_and_has_no_say(street):
    points = targets(street.site)
    street.judge(points[1:])
    without = street.mapper.scene.models[street.model].world
    report = street.judge([replace(shifted(points[0], 0.5, 0, -0.3), check=True), *points[1:]])
    assert street.mapper.scene.models[street.model].world == without and street.error_m() < 0.05
    row = report.points[0]
    assert row.state == "measured" and (row.east_m, row.north_m, row.up_m) == pytest.approx((-0.5, 0, 0.3), abs=0.05)
    assert len(report.problems) == 1 and report.problems[0].startswith("p0: this check point is 0.")
    assert not street.judge([replace(points[0], check=True), *points[1:]]).problems


@pytest.mark.parametrize(("marks", "x", "y"), [(3, 0, 15), (3, 200, 0), (2, 0, 40), (2, 60, 0)])
def test_a_mark_on_the_wrong_spot_is_named(street, marks, x, y):
    """Two marks still meet if one slips along the street."""
    points = targets(street.site)
    points[3] = slipped(replace(points[3], marks=points[3].marks[:marks]), 0, x, y)
    report, mark = street.judge(points), points[3].marks[0]
    assert [m.state for m in report.points[3].marks] == ["wrong", "good", "good"][:marks] and not states(report)
    assert report.points[3].marks[0].error_px == pytest.approx(x + y, abs=4) and street.error_m() < 0.05
    assert len(report.problems) == 1
    assert report.problems[0].startswith(f"p3: the mark in {mark.image} (line {mark.line}) is on the wrong spot")


def test_false_coordinates_and_swapped_labels_are_named_and_cost_nothing(street):
    p = targets(street.site, 12)
    p[0], p[7] = shifted(p[0], 1000, 0, 0), shifted(p[7], 0, 0, 1)
    p[3], p[4] = replace(p[3], position=p[4].position), replace(p[4], position=p[3].position)
    report = street.judge(p)
    assert states(report) == {"p0": "wrong", "p3": "wrong", "p4": "wrong"} and street.error_m() < 0.05
    assert "which may be p4" in report.points[3].cause and "its height is" in report.points[7].cause


def test_marks_that_are_of_no_use_say_why(street):
    p = targets(street.site)
    p[0] = replace(p[0], marks=[Mark("elsewhere", 1, 1, 1), Mark("0", 4000, 10, 2)])
    p[1] = replace(slipped(replace(p[1], marks=p[1].marks[:2]), 0, y=50), check=True)
    report = street.judge(p)
    assert states(report) == {"p0": "unused", "p1": "unused"} and len(report.problems) == 3
    assert [m.state for row in report.points[:2] for m in row.marks] == ["no photo", "outside", "disputed", "disputed"]


def test_control_that_cannot_be_relied_on_says_so(street):
    points = targets(street.site)
    assert "not placed" in street.judge(points[:1]).problems[-1]
    assert street.mapper.scene.models[street.model].world is None
    assert "fewer than 4" in street.judge(points[:3]).problems[0]
    flat = street.judge([replace(point, position=(*point.position[:2], None)) for point in points])
    assert not states(flat) and flat.points[0].up_m is None and flat.models[0].vertical_m is None
    assert max(np.hypot(row.east_m, row.north_m) for row in flat.points) < 0.1
    level = points[1::2]
    enu = to_enu(np.array([point.position for point in level]), ORIGIN)[:, [1, 0, 2]]
    mirrored = [replace(p, position=tuple(q)) for p, q in zip(level, from_enu(enu, ORIGIN).tolist(), strict=True)]
    assert "upside down" in street.judge(mirrored).problems[-1]


def test_distances_give_the_scale_and_outvote_a_false_one(street):
    points = targets(street.site)
    enu = to_enu(np.array([point.position for point in points]), ORIGIN)
    known = [Distance(f"p{a}", f"p{a + 3}", float(np.linalg.norm(enu[a] - enu[a + 3]))) for a in range(3)]
    false, ends = replace(known[2], metres=1.2 * known[2].metres), list(map(unplaced, points[:6]))
    for distances in (known[:1], [*known[:2], false]):
        report = street.judge(ends, distances)
        assert report.models[0].metres_per_unit == pytest.approx(1 / SIMILARITY.scale, rel=0.005)
    assert [row.state for row in report.distances] == ["used", "used", "wrong"]
    assert report.distances[2].measured_m == pytest.approx(known[2].metres, rel=0.005)
    assert street.judge(ends, [known[0], false]).models[0].metres_per_unit is None
    assert "the coordinates make it" in street.judge(points, [false]).problems[0]


def test_frames_can_be_marked_whether_or_not_they_are_described():
    video = Video(site := Site.street(41, step=0.4), every=4).play()
    video.pipeline.finish()
    points = targets(site, 6, apart=5)
    survey = Survey(
        video.pipeline.mapper,
        video.pipeline.frames,
        Control(points),
        lambda name: MarkedImage(int(name), *SIZE, stream=STREAM),
    )
    report = finish(video.pipeline.mapper, survey.fitting(None))
    assert not states(report) and {mark.state for row in report.points for mark in row.marks} == {"good"}
    assert max(np.hypot(row.east_m, row.north_m) for row in report.points) < 0.05


def test_a_mark_is_in_the_upright_picture():
    assert observation_of(Mark("a", 10, 900), MarkedImage(0, 750, 1000, turns=1)).xy.tolist() == [100, 10]
