"""Compare hypotheses about the cameras on the same tracks, and take the simplest that those do not reject.

Freedoms are added one at a time while one pays its price, and then dropped while one does not. Every comparison is of
two joint adjustments. One linear step tells which candidates are worth adjusting.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from covimap.nodes.sfm.geometry import global_sfm
from covimap.nodes.sfm.geometry.cameras.conversion import as_model
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL, READOUT
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics, with_focal
from covimap.nodes.sfm.geometry.estimators.structure import misfit
from covimap.nodes.sfm.geometry.shapes import shape_change_deg
from covimap.nodes.sfm.mapping.calibration.choice import Bloc, Choice, Hypothesis
from covimap.nodes.sfm.mapping.calibration.steps import Change
from covimap.nodes.sfm.scene.calibration import OWN, ROLLING, SIMPLEST, possible_extras
from covimap.protocol.cameras import FISHEYE

_ROUNDS = 6  # a bound on the work: about as many as there are freedoms
_TRIED = 2  # of a bloc's candidates, in each round
# The price of a freedom. No real lens is exactly any model, and errors are not independent, so it is a share of the
# cost of the images that get it; and so many observations' cost for each unknown, which is about the BIC's. On the
# reference sets, terms of their own that images do not need gain up to 7%, and those that they need 18% or more.
_SHARED_PRICE, _OWN_PRICE = 0.04, 0.08
_PICKED_PRICE = 0.3  # for a photo that was picked for its misfit, which any freedom would lessen
_STRANGER_PRICE = 0.6  # for the principal point of a stranger's photo, which takes up every flaw of its unknown history
_PRICE_PER_UNKNOWN = 6.0
# A real camera's further terms are small, and move its poses by less than a degree. One that moves them more has slid
# along a direction that the motion leaves open, where any flaw of the lens model gains a little. So its price rises
# with the logarithm of that change, as under a heavy-tailed prior: a term that is truly large still pays it.
_SHAPE_PRICE, _USUAL_CHANGE_DEG = 0.2, 1.0
_SIGNIFICANCE = 3.0  # standard deviations of the tracks' summed gain, which a freedom must exceed too
_INLIER_SCALES = 4.0  # triangulation's limit, at the usual loss scale
# Of its price, what the linear step must promise. Under a robust loss it promises too little, most of all when the
# model is far off.
_PROMISE, _SUSPECT_PROMISE = 0.5, 0.1
_UNBENDING_GAIN = 0.3  # after a change that gains this share, the old lens may have led into a wrong minimum
_FRESH_FOCALS = (0.55, 0.9)  # times the longer side: an action camera's, and a phone's
_FRESH_FISHEYES = (0.34, 0.5)  # likewise: fields of view of 170 and 115 degrees
_BARREL = -0.05  # a pinhole that is fitted to a fisheye has a first radial term of -0.1 to -0.33
_MAX_READOUT_S = 0.1  # the slowest sensors take about 70 ms
_UPSIDE_DOWN_PRICE = 2.0  # times the price, since few pictures are read from their last row to their first
_REACH = 0.2  # in log scale; a fresh solution finds the focal length from this far


@dataclass(frozen=True)
class Doubt:
    """How far to go. `afresh` tries solutions that owe nothing to the poses, and `widely` from other lenses too.

    Without `cameras`, the hypothesis about them stays as it is.
    """

    afresh: bool = False
    suspect: bool = False
    widely: bool = False
    seed: int = 0
    cameras: bool = True


def choose(hypothesis: Hypothesis, doubt: Doubt) -> Choice | None:
    """The best cameras and poses, or None if those of the tracks, once adjusted, are as good as any."""
    tracks = hypothesis.tracks
    best = incumbent = Choice(hypothesis, global_sfm.polish(hypothesis.problem, tracks.pose, tracks.intrinsics))
    if doubt.afresh:
        best = _afresh(best, hypothesis, tracks.intrinsics, doubt.seed)
    best = _shared(best) if doubt.cameras else best
    for other, intrinsics in _other_focals(best.hypothesis) if doubt.widely else ():
        best = _afresh(best, other, intrinsics, doubt.seed)
    best = _shutters(best) if doubt.cameras else best
    for number in range(_ROUNDS * doubt.cameras):
        if (richer := _richer(best, doubt, first=number == 0)) is None:
            break
        unbent = richer.solution.cost < (1 - _UNBENDING_GAIN) * best.solution.cost
        best = _afresh(richer, richer.hypothesis, richer.solution.intrinsics, doubt.seed) if unbent else richer
    for _ in range(_ROUNDS * doubt.cameras):
        if (simpler := _simpler(best)) is None:
            break
        best = simpler
    if best.hypothesis.equals(hypothesis) and not global_sfm.is_better(tracks, best.solution, incumbent.solution):
        return None
    return best


def _shared(best: Choice) -> Choice:
    """Give each large group of supposed strangers one camera, if their own focal lengths do not pay their price."""
    for bloc in list(best.hypothesis.blocs()):
        if bloc.shape and best.hypothesis.cameras.strangers[bloc.rows].all():
            best = _dropped(best, bloc, Change("own", "focal", False), 1.0) or best
    return best


def _shutters(best: Choice) -> Choice:
    """Give each moving camera a readout time if that pays its price, or take it away again.

    This comes first, since other terms would take up part of the skew.
    """
    for bloc in list(best.hypothesis.moving()):
        if ROLLING not in best.hypothesis.of(bloc)[0].extras:
            best = _rolling(best, bloc) or best
        elif bloc.shape:
            best = _dropped(best, bloc, Change("extra", ROLLING, False), 0.5) or best
    return best


def _rolling(best: Choice, bloc: Bloc) -> Choice | None:
    """Return the choice with a readout time, if it pays. Any region of a model may show one, where the camera turns."""
    hypothesis, solution, change = best.hypothesis, best.solution, Change("extra", ROLLING)
    candidate = hypothesis.changed(bloc, change)
    candidate = replace(candidate, cameras=replace(candidate.cameras, readout_free=True))
    if not len((stage := global_sfm.adjustable(hypothesis.problem, solution)).xyz):
        return None
    promised = global_sfm.expected_gain(stage, candidate.problem) - global_sfm.expected_gain(stage, hypothesis.problem)
    if promised <= _PROMISE * _price(best, candidate, bloc, change):
        return None
    other = Choice(candidate, global_sfm.adjust(candidate.problem, solution.pose, solution.intrinsics))
    readout_s = other.solution.intrinsics[bloc.rows, READOUT][0]
    required = _required_gain(best, other, bloc, change) * (_UPSIDE_DOWN_PRICE if readout_s < 0 else 1)
    return other if solution.cost - other.solution.cost > required and abs(readout_s) < _MAX_READOUT_S else None


def _dropped(best: Choice, bloc: Bloc, change: Change, share: float) -> Choice | None:
    """Return the choice without a freedom, if that gains less than this `share` of what it would have to."""
    candidate = best.hypothesis.changed(bloc, change)
    simpler = Choice(candidate, global_sfm.adjust(candidate.problem, *best.start_under(candidate)))
    gain = simpler.solution.cost - best.solution.cost
    return simpler if gain < share * _required_gain(simpler, best, bloc, change) else None


def _afresh(best: Choice, hypothesis: Hypothesis, intrinsics: np.ndarray, seed: int) -> Choice:
    fresh = global_sfm.solve_globally(hypothesis.problem, intrinsics, seed)
    better = fresh is not None and global_sfm.is_better(hypothesis.tracks, fresh, best.solution)
    return Choice(hypothesis, fresh) if fresh is not None and better else best


def _other_focals(hypothesis: Hypothesis) -> Iterator[tuple[Hypothesis, np.ndarray]]:
    """A focal length that a wrong model gave is itself wrong, and so may be one that the files gave."""
    intrinsics, blocs = hypothesis.tracks.intrinsics, [bloc for bloc in hypothesis.blocs() if bloc.shape]
    blocs = [bloc for bloc in blocs if not hypothesis.cameras.strangers[bloc.rows].any()]
    for bloc in blocs:
        if "focal" in possible_extras(hypothesis.of(bloc)[0]):
            hypothesis = hypothesis.changed(bloc, Change("extra", "focal"))
    for factor in _FRESH_FOCALS:
        other = intrinsics.copy()
        for bloc in blocs:
            known = hypothesis.of(bloc)[0]
            other[bloc.rows] = [
                with_focal(own, factor * max(known.width, known.height)) for own in intrinsics[bloc.rows]
            ]
        if np.abs(np.log(other[:, FOCAL] / intrinsics[:, FOCAL])).max() > _REACH:
            yield hypothesis, other


def _price(simple: Choice, rich: Hypothesis, bloc: Bloc, change: Change) -> float:
    """Return what the richer hypothesis must gain."""
    scale_px = rich.tracks.loss_scale
    errors = simple.solution.structure.errors[bloc.rows[rich.tracks.observations.image]]
    if change.kind != "own":  # a few shared unknowns cannot chase false matches, so those do not raise their price
        errors = errors[errors < _INLIER_SCALES * scale_px]
    costs = scale_px**2 * misfit(errors, scale_px)
    unknowns = max(rich.unknowns - simple.hypothesis.unknowns, 1)
    share = _SHARED_PRICE if change.kind != "own" else _PICKED_PRICE if bloc.picked else _OWN_PRICE
    if change == Change("own", "centre") and rich.cameras.strangers[bloc.rows].any():
        share = _STRANGER_PRICE
    return max(float(costs.sum()) * (share + _PRICE_PER_UNKNOWN * unknowns / max(len(costs), 1)), scale_px**2)


def _required_gain(simple: Choice, rich: Choice, bloc: Bloc, change: Change) -> float:
    """Return the price, raised for a further term that moves the poses far, and at least what chance could gain.

    A principal point for each photo is such a term where each has its own focal length, since the two trade for poses.
    """
    tracks, price = simple.hypothesis.tracks, _price(simple, rich.hypothesis, bloc, change)
    cameras = simple.hypothesis.cameras
    zoomed_photos = not bloc.picked and (cameras.own_focal & (cameras.turn < 0))[bloc.rows].all()
    errors, scale_px = simple.solution.structure.errors[bloc.rows[tracks.observations.image]], tracks.loss_scale
    cost = scale_px**2 * float(misfit(errors, scale_px).sum())  # outliers too: a long slide can chase those
    if (change.kind, change.name) == ("extra", "focal"):  # in forward motion it slides far, and hardly moves a camera
        price = max(price, _SHARED_PRICE * cost)
    if change.name not in ("focal", ROLLING) and (change.kind == "extra" or (change.kind == "own" and zoomed_photos)):
        moved_deg = shape_change_deg(simple.solution.pose, rich.solution.pose)
        price += cost * _SHAPE_PRICE * float(np.log(max(moved_deg / _USUAL_CHANGE_DEG, 1)))
    return max(price, _SIGNIFICANCE * global_sfm.gain_deviation(tracks, rich.solution, simple.solution))


def _richer(best: Choice, doubt: Doubt, *, first: bool) -> Choice | None:
    """The one change that gains most for its price, if any pays."""
    worth = []
    for bloc in [*best.hypothesis.blocs(), *best.misfits()]:
        far_off = doubt.widely or (doubt.suspect and not bloc.shape)
        if best.hypothesis.cameras.strangers[bloc.rows].any():  # they share no lens
            bloc, far_off = Bloc(bloc.rows, shape=False, picked=bloc.picked), False
        tried = [*_promising(best, bloc, _SUSPECT_PROMISE if far_off else _PROMISE)]
        tried += _other_model(best, bloc, doubt.seed, afresh=doubt.widely and first)
        for change, other in tried:
            if (gain := best.solution.cost - other.solution.cost) > _required_gain(best, other, bloc, change):
                worth.append((gain / _price(best, other.hypothesis, bloc, change), other))
    return max(worth, key=lambda found: found[0], default=(0.0, None))[1]


def _promising(best: Choice, bloc: Bloc, least: float) -> Iterator[tuple[Change, Choice]]:
    hypothesis, solution, promises = best.hypothesis, best.solution, []
    stage = global_sfm.adjustable(hypothesis.problem, solution)
    if not len(stage.xyz):
        return
    changes = [Change("own", name) for name in OWN]
    changes += [Change("extra", name) for name in possible_extras(hypothesis.of(bloc)[0]) if bloc.shape]
    baseline = global_sfm.expected_gain(stage, hypothesis.problem)
    for change in changes:
        candidate = hypothesis.changed(bloc, change)
        if candidate.unknowns > hypothesis.unknowns or (
            change == Change("extra", "focal") and not candidate.equals(hypothesis)
        ):
            gain = global_sfm.expected_gain(stage, candidate.problem) - baseline
            promises.append((gain / _price(best, candidate, bloc, change), change, candidate))
    for promise, change, candidate in sorted(promises, key=lambda found: -found[0])[:_TRIED]:
        if promise > least:
            yield change, Choice(candidate, global_sfm.adjust(candidate.problem, solution.pose, solution.intrinsics))


def _other_model(best: Choice, bloc: Bloc, seed: int, *, afresh: bool) -> Iterator[tuple[Change, Choice]]:
    """A fisheye for a pinhole, or the reverse: from the same rays, and if asked also afresh."""
    known, intrinsics = best.hypothesis.of(bloc)[0], best.solution.intrinsics.copy()
    model, size = SIMPLEST if known.camera.model == FISHEYE else FISHEYE, (known.width, known.height)
    if known.named or not bloc.shape or (model == FISHEYE and intrinsics[bloc.rows, DISTORTION].mean() > _BARREL):
        return
    candidate = best.hypothesis.changed(bloc, change := Change("model", model))
    intrinsics[bloc.rows] = [as_model(own, model, *size) for own in intrinsics[bloc.rows]]
    yield change, Choice(candidate, global_sfm.adjust(candidate.problem, best.solution.pose, intrinsics.copy()))
    for factor in _FRESH_FISHEYES if afresh and model == FISHEYE else ():
        intrinsics[bloc.rows] = plain_intrinsics(model, factor * max(size), *size)
        intrinsics[:, READOUT] = best.solution.intrinsics[:, READOUT]
        if (fresh := global_sfm.solve_globally(candidate.problem, intrinsics.copy(), seed)) is not None:
            yield change, Choice(candidate, fresh)


def _simpler(best: Choice) -> Choice | None:
    """Without a freedom that gains under half its price, if there is one. At its full price it would come and go."""
    hypothesis = best.hypothesis
    for bloc in hypothesis.blocs():
        known, changes = hypothesis.of(bloc)[0], []
        for name in OWN:
            rows = bloc.rows & [c.alone and name in c.own for c in hypothesis.cameras.calibrations]
            if name == "focal":  # see `_shared`
                rows &= ~hypothesis.cameras.strangers
            changes += [(Bloc(rows, shape=False), Change("own", name, False))] if rows.any() else []
        if bloc.shape and known.maker is None:  # backwards, which tries the tangential terms before the centre
            changes += [(bloc, Change("extra", name, False)) for name in reversed(known.extras) if name != ROLLING]
        for affected, change in changes:
            if simpler := _dropped(best, affected, change, 0.5):
                return simpler
    return None
