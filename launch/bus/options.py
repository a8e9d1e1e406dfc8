"""Options of the public message bus."""

from covimap.launch.cluster.options import Address
from covimap.nodes.gateway.listening import is_loopback
from covimap.nodes.sfm.common.options import Count, Options


class BusOptions(Options, frozen=True):
    frames: str = ""  # the address that takes frames; empty: no TCP
    poses: str = ""  # the address that publishes poses; likewise
    keys: str = ""  # a folder that `covimap keys` made; both then use CURVE
    max_streams: Count = 32

    def __post_init__(self) -> None:
        for address in map(Address.parse, filter(None, (self.frames, self.poses))):
            if not (self.keys or is_loopback(address.host)):
                raise ValueError(
                    f"{address} is beyond loopback, so it needs `keys`, a folder that `covimap keys` makes"
                )
        if self.frames and self.frames == self.poses:
            raise ValueError("`frames` and `poses` need an address each")
