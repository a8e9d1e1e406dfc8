"""Options of matching."""

from typing import Annotated, Literal

import msgspec

from covimap.nodes.sfm.common.options import Count, CountOrZero, Device, Options, Positive, Seeded, Share, Workers


class PairOptions(Seeded, frozen=True):
    """How one pair is matched and verified."""

    max_ratio: Share = 0.8
    guided_ratio: Share = 0.0  # a match up to this ratio is kept too, if it lies on its epipolar line
    max_error_px: Positive = 4.0
    min_inliers: Annotated[int, msgspec.Meta(ge=8)] = 15
    min_inlier_share: Share = 0.25
    device: Device = "auto"


class SelectionOptions(Options, frozen=True):
    """Which pairs are tried."""

    strategy: Literal["covisibility", "top-k", "exhaustive"] = "covisibility"
    neighbours: Count = 50
    first_neighbours: Count = 5
    exhaustive_up_to_images: CountOrZero = 16
    patches_per_side: Annotated[int, msgspec.Meta(ge=1, le=40)] = 14
    min_patch_tracks: Count = 2
    min_covisible_patches: Count = 4
    min_registration_matches: Count = 30
    enough_shared_tracks: Count = 50
    rounds: CountOrZero = 5
    vote: bool = True
    revisit: bool = True
    positions: bool = True
    clusters: bool = True
    max_cluster_motion: Share = 0.05  # of the image's diagonal
    min_cluster_overlap: Share = 0.25  # of the image's features


class MatchingOptions(Options, frozen=True):
    workers: Workers = 0  # 0: by the number of cores
    lease_s: Positive = 300.0
    pairs: PairOptions = PairOptions()
    selection: SelectionOptions = SelectionOptions()
