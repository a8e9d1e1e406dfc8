"""Options of tracking."""

from typing import Annotated

import msgspec

from covimap.nodes.sfm.common.options import Options, Positive


class TrackingOptions(Options, frozen=True):
    """A frame is described when any `describe_*` limit is reached since the last described one."""

    points: Annotated[int, msgspec.Meta(ge=50, le=5000)] = 500
    megapixels: Annotated[float, msgspec.Meta(ge=0.05, le=20)] = 0.5  # larger frames are reduced for tracking
    describe_lost_share: Positive = 0.45  # of the tracks
    describe_motion: Positive = 0.17  # of the frame's diagonal
    describe_parallax: Positive = 0.03  # of the frame's diagonal
    max_delay_s: Positive = 1.0  # behind which a live source sheds frames
    timeout_s: Positive = 10.0  # of silence from a network source
    trusted_certificate: str = ""  # a file of cameras' or authorities' certificates, beside the system's
    refuse_untrusted: bool = False  # a server whose certificate fails is refused, not just warned of
