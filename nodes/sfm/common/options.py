"""The base of every class of options, and the ranges that they share."""

from typing import Annotated, Literal

import msgspec

Count = Annotated[int, msgspec.Meta(ge=1)]
CountOrZero = Annotated[int, msgspec.Meta(ge=0)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e9)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
Device = Literal["auto", "cpu", "cuda"]
Workers = Annotated[int, msgspec.Meta(ge=0, le=256)]


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Seeded(Options, frozen=True):
    """Options of a stage that samples or works in the background. The command sets these two; a launch file cannot.

    If `repeatable`, the stage waits wherever its result would otherwise depend on the clock.
    """

    seed: CountOrZero = 0
    repeatable: bool = False
