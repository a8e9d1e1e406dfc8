"""The limits by which evidence is judged. Launch files do not reach them, so they are no part of the interface."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitLimits:
    """When the poses explain a match or a pair. Errors are in units of a feature's noise."""

    max_epipolar_error: float = 4.0  # the mapper keeps no observation beyond it
    max_transfer_error: float = 8.0  # a point has errors of its own
    min_transfers: int = 10  # matches with a point, for their median to count; XRSfM's number
    min_tied_share: float = 0.2  # of a pair's matches that lie in one track; a few can be chance
    min_baseline: float = 0.01  # of the depth: half a degree of parallax, which is the error allowed for a ray
    # On excerpts of the reference sets, every bent model had an image whose pairs exceeded one of these on average, and
    # few sound ones had. A false alarm costs only time.
    suspect_error_ratio: float = 2.0
    suspect_missed_share: float = 0.15


@dataclass(frozen=True)
class DriftLimits:
    """What one step from a view to the next may add to the error of a loop.

    With these the loops of KITTI's routes close, and the like facades of castle and of the synthetic street do not.
    """

    shift_per_step: float = 0.02  # of the length of the path
    turn_per_step_deg: float = 1.5
    stretch_per_step: float = 0.05  # in log scale
    max_turn_deg: float = 45.0
    min_steps: int = 3  # closer images cannot have drifted apart, so their matches are at fault


@dataclass(frozen=True)
class RivalLimits:
    """How two places that fit the same features are told apart."""

    min_share: float = 0.2  # of the matches of an image's best pair, for another pair to rival it
    stronger: float = 1.15  # counts of a few hundred matches differ by half of this margin by chance
    same_place: float = 0.25  # of an image's depth; two constraints that put it nearer together differ by their errors
    constraint_error_deg: float = 0.75  # of a ray under a Sim(3) constraint, beside the noise, far from its own pairs
    same_features: float = 0.5  # of those that fit the weaker place; places that other features fit are no duplicates
    min_support: int = 6  # background matches of a pair that fit; chance lets about two fit
    min_missing_cells: int = 5  # true pairs miss a few
    matches_per_cell: int = 3  # that a cell of missing points is worth: as many as it must miss


@dataclass(frozen=True)
class ScoreLimits:
    """What an edit may cost a submap."""

    outlier_error: float = 3.0  # times the submap's median error; an unexplained match costs as much as this one
    max_cost_growth: float = 0.1  # for each match: what errors cost that grow by about 15%
    min_kept_matches: float = 0.8  # of any one image's explained matches
    min_held_matches: float = 0.6  # of those that it was to join
    min_shared_points: int = 15  # for two images to vouch for each other's surroundings


FIT, DRIFT, RIVALS, SCORE = FitLimits(), DriftLimits(), RivalLimits(), ScoreLimits()
