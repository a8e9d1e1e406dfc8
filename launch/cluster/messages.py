"""What an agent and the relay say to each other.

A session is two connections: one for beats, and one for jobs and results, which may take long on a slow network.
It ends when either breaks, so nothing is lost within one.
"""

from typing import Annotated

import msgspec

from covimap.launch.cluster.options import PoolName
from covimap.protocol.messages import Message, Ready

BEAT_S = 0.5
SILENCE_S = 5.0  # after which each side takes the other for gone
MAX_WORKERS = 256


class Beat(Message):
    """An agent's heartbeat. The first one opens its session."""

    session: int
    pool: PoolName
    workers: Annotated[int, msgspec.Meta(ge=1, le=MAX_WORKERS)]


class Welcome(Message):
    """The answer to each beat."""

    lease_s: float


class Offer(Message):
    """A worker is ready. `taken` counts its assignments in this session, which shows whether one is on its way."""

    session: int
    worker: Annotated[int, msgspec.Meta(ge=0)]
    taken: int
    ready: Ready


class Assignment(Message):
    worker: int
    job: msgspec.Raw


class Leave(Message):
    session: int
