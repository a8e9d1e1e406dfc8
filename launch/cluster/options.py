"""Options of workers on other machines."""

import re
from typing import Literal, NamedTuple

from covimap.nodes.sfm.common.options import Options, Share, Workers

PoolName = Literal["extraction", "matching"]
POOLS: tuple[PoolName, ...] = ("extraction", "matching")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        found = re.fullmatch(
            r"(?:tcp://)?(?:\[([0-9A-Fa-f:.]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63})):(\d{1,5})", text, re.ASCII
        )
        if found is None or not 0 < int(found[3]) < 65536:
            raise ValueError(f"{text!r} is not an address such as tcp://mapper.example:7420")
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if ":" in self.host else f"tcp://{self.host}:{self.port}"


class RayOptions(Options, frozen=True):
    address: str = ""  # HOST:PORT of a running cluster's head, or "auto"; empty: no Ray
    extraction_workers: Workers = 0
    matching_workers: Workers = 0
    gpus_per_matching_worker: Share = 0.0

    def __post_init__(self) -> None:
        if self.address not in ("", "auto"):
            try:
                Address.parse(self.address)
            except ValueError:
                raise ValueError('`address` must be "auto" or the HOST:PORT of the Ray head') from None
        if bool(self.address) != bool(self.extraction_workers or self.matching_workers):
            raise ValueError("give both `address` and a number of `extraction_workers` or `matching_workers`")


class ClusterOptions(Options, frozen=True):
    listen: str = ""  # empty: no TCP
    keys: str = ""  # the folder that `covimap keys` made
    local_workers: tuple[PoolName, ...] = POOLS
    ray: RayOptions = RayOptions()

    def __post_init__(self) -> None:
        if self.listen:
            Address.parse(self.listen)
            if not self.keys:
                raise ValueError("`listen` needs `keys`, a folder that `covimap keys` makes")
        elif self.ray.address:
            raise ValueError("workers on Ray need `listen`, the address at which they join")
        elif missing := [pool for pool in POOLS if pool not in self.local_workers]:
            raise ValueError(f"without local {missing[0]} workers, others must be able to join: set `listen`")
