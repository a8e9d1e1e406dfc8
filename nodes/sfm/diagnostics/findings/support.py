"""Models, or parts of them, that the images do not hold firmly."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.findings.camera_fixed import still_matches
from covimap.nodes.sfm.diagnostics.graph import Cut
from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import NAMED, Submap, worst_first
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.protocol.plurals import agreeing, count
from covimap.protocol.quality import Finding

_POSITION_SHARE = 0.05  # of the spread of the cameras, as a 95% bound
_ROTATION_DEG = 1.0
_FOCAL_SHARE = 0.05
_FEW_POINTS = 30
_PARALLAX_DEG = 2.0  # of the median point; the mapper wants as much of its first pair
_THIN_POINTS = 30  # that tie two parts; chance or one look-alike can give as many
_FLAT = 0.03  # the thickness of the points over their distance
_MATCHED, _WELL_MATCHED = 50, 100  # matches with one image, from which an image might, or should, have had a pose
_LEFT_OUT_SHARE = 0.2


def find(m: Measures) -> Iterator[Finding]:
    e, everything = m.e, np.arange(len(m.e))
    if len(e) < 3:
        message = "two images can be fitted to almost any matches, and no third checks them; add photos of this place"
        yield e.finding("too_few_images", "doubtful", message, everything)
    if (angle := _parallax_deg(e)) < _PARALLAX_DEG:
        yield _no_parallax(e, angle)
    else:
        yield from _loose_poses(m)
    if len(rows := worst_first(_FEW_POINTS - e.seen, 0)):
        images_see, them = agreeing(len(rows), "image sees", "images see"), agreeing(len(rows), "it", "them")
        message = f"{len(rows)} {images_see} under {_FEW_POINTS} points, too few to trust; add photos near {them}"
        yield e.finding("few_points", e.severity_of(rows), message, rows)
    yield from _loose_focal(m)
    for cut in weak_cuts(m)[:1]:
        ends = [] if cut.pair < 0 else e.pairs.images[cut.pair].tolist()
        where = f", at {' and '.join(e.photos[row].name for row in ends)}" * bool(ends)
        message = (
            f"{len(cut.rows)} {agreeing(len(cut.rows), 'image hangs', 'images hang')} on the rest by only {cut.points} "
            f"{agreeing(cut.points, 'point', 'points')}{where}, so that part may have the wrong scale or show "
            "another place; add photos that overlap both sides"
        )
        rows = np.array(ends + [row for row in cut.rows.tolist() if row not in ends])
        yield e.finding("weak_link", e.severity_of_part(cut.rows), message, rows)
    yield from _left_out(e)


def weak_cuts(m: Measures) -> list[Cut]:
    """The one that cuts off most comes first."""
    return sorted((cut for cut in m.cuts if cut.points < _THIN_POINTS), key=lambda cut: -len(cut.rows))


def weaknesses(m: Measures) -> list[str]:
    """By image, why its pose is held poorly, or nothing."""
    reasons = {"it sees few points": m.e.seen < _FEW_POINTS, "its points leave its pose uncertain": _looseness(m) > 1}
    return [next((reason for reason, rows in reasons.items() if rows[row]), "") for row in range(len(m.e))]


def _looseness(m: Measures) -> np.ndarray:
    """By image; 1 at the limits."""
    return np.maximum(m.bounds.position / m.bounds.spread / _POSITION_SHARE, m.bounds.rotation_deg / _ROTATION_DEG)


def _parallax_deg(e: Submap) -> float:
    """Twice the median angle between an observation's ray and the mean of its point's.

    A point's widest angle would let a few distant cameras vouch for all the others, which may stand on one spot.
    """
    points, seen = e.observations.select(e.point % (1 + len(e.point) // 20_000) == 0)
    if not len(points):
        return 0.0
    rays = unit(e.xyz[points[seen.points]] - e.centres[seen.image])
    mean = np.add.reduceat(rays, seen.start[:-1]) / np.diff(seen.start)[:, None]
    return float(np.degrees(2 * np.median(np.linalg.norm(rays - mean[seen.points], axis=1))))


def _no_parallax(e: Submap, angle_deg: float) -> Finding:
    if len(e.pairs.matches) and np.average(still_matches(e).mean(axis=1), weights=e.pairs.matches) > 0.5:
        message = (
            "most matches keep their place in the picture, so the camera seems to stand still; if an object turned "
            "before it, map the images again with `--mask` over the background, and otherwise move the camera"
        )
        return e.finding("fixed_to_camera", "bad", message, np.arange(len(e)))
    message = (
        f"the camera mostly turned on the spot, or the scene is far away: points are seen from directions only "
        f"{angle_deg:.1f} degrees apart, so depths and positions are guesses; move sideways between photos"
    )
    return e.finding("no_parallax", "doubtful", message, np.arange(len(e)))


def _loose_poses(m: Measures) -> Iterator[Finding]:
    if len(rows := worst_first(_looseness(m), 1)):
        share, turn = np.median(m.bounds.position[rows]) / m.bounds.spread, np.median(m.bounds.rotation_deg[rows])
        message = (
            f"noise alone may have moved {len(rows)} of the cameras by {min(share, 9.99):.1%} of the cameras' spread, "
            f"and turned them by {turn:.1f} degrees; add photos that overlap these and the rest from other directions"
        )
        yield m.e.finding("uncertain_poses", m.e.severity_of(rows), message, rows)


def _loose_focal(m: Measures) -> Iterator[Finding]:
    e, share = m.e, m.bounds.focal_px / m.e.intrinsics[m.e.camera, FOCAL]
    if len(rows := worst_first(share, _FOCAL_SHARE)):
        why = "the scene is flat" if _is_flat(e) else "the camera hardly turns, or the scene has little depth"
        message = (
            f"the focal length is known only to {min(np.median(share[rows]), 9.99):.0%}, since {why}, and depths are "
            "stretched with it; add tilted views, or give the lens with `--camera`"
        )
        yield e.finding("uncertain_focal_length", e.severity_of(rows), message, rows)


def _is_flat(e: Submap) -> bool:
    xyz = e.xyz[:: 1 + len(e.xyz) // 2000]
    xyz = xyz - np.median(xyz, axis=0)
    distance = np.linalg.norm(xyz, axis=1)
    near = xyz[distance <= np.quantile(distance, 0.9)]
    return bool(np.median(np.abs(near @ np.linalg.eigh(near.T @ near)[1][:, 0])) < _FLAT * np.median(e.depth))


def _left_out(e: Submap) -> Iterator[Finding]:
    """Every image that matches the model well and is not in it gets a remark. Many without a reason are a doubt."""
    outside = sorted((other for other in e.outsiders if other.matches >= _MATCHED), key=lambda other: -other.matches)
    missing = [other for other in outside if other.matches >= _WELL_MATCHED and other.obstacle and not other.explained]
    if len(missing) > _LEFT_OUT_SHARE * (len(e) + len(missing)):
        message = (
            f"{len(missing)} {agreeing(len(missing), 'image matches', 'images match')} this model well, yet "
            f"{agreeing(len(missing), 'fits', 'fit')} no pose in it, so it may be bent or its lens wrong; "
            "`covimap status --images` gives the reason for each"
        )
        yield Finding("images_left_out", message, [other.name for other in missing][:NAMED])
    elif outside:
        match, are = agreeing(len(outside), "matches", "match"), agreeing(len(outside), "is", "are")
        message = (
            f"{count(len(outside), 'image')} {match} this model well, but {are} not in it; "
            "`covimap status --images` gives the reason, or the other model"
        )
        yield Finding("images_left_out", message, [other.name for other in outside][:NAMED], "good")
