"""Map a variation with everything on and with each mechanism off, and compare the results."""

import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from covimap.launch.schema import Launch
from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.nodes.sfm.diagnostics.verdict import judge_model
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.quality import ModelQuality
from covimap.protocol.tables import Step
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.harm.judging import submap_of
from covimap.tools.bench.harm.rematching import rematch_pair
from covimap.tools.bench.harm.sources import ImageSet
from covimap.tools.bench.harm.variations import Variation, draw
from covimap.tools.bench.replay import Collected, Matching, match_all, take_all
from covimap.tools.bench.running import require_no_failures
from covimap.tools.evaluation import pair_errors_deg

Effect = Literal["helps", "harms", "trades", "neither"]

MECHANISMS: tuple[Step, ...] = "review", "calibration", "loop", "merge", "twins", "mirrors", "second try"

_MISPLACED_DEG = 5.0  # an image's median error against the others
_CAP_DEG = 10.0  # of a pair's error
_RIGHT_DEG, _WRONG_DEG = 0.5, 2.0  # of the mean error; the reference has errors of its own
_WORSE_FACTOR, _WORSE_DEG = 1.5, 0.25  # both must be exceeded by a mean error that is clearly worse


def _main_model(variation: Variation, scene: Reconstruction) -> int:
    return max(scene.models, key=lambda model: np.isin(scene.images(model), variation.own_rows).sum(), default=-1)


@dataclass(frozen=True)
class Outcome:
    """The model that holds most of the set's images: their `rows`, their pairs' `errors` (n, n) in degrees against
    the reference, and the number of `intruders`, which have no true pose in it.
    """

    rows: np.ndarray
    errors: np.ndarray
    intruders: int

    @classmethod
    def of(cls, variation: Variation, scene: Reconstruction) -> "Outcome":
        own, members = variation.own_rows, scene.images(_main_model(variation, scene))
        rows = np.intersect1d(members, own).astype(int)
        ours = np.reshape([variation.unedited(row, scene.arrays.pose[row]) for row in rows], (-1, 3, 4))
        reference = np.reshape([variation.members[row].reference for row in rows], (-1, 3, 4))
        return cls(rows, pair_errors_deg(ours, reference), len(members) - len(rows))

    @property
    def placed(self) -> int:
        """The number of images that are not misplaced. Two images alone check nothing, and count as none."""
        return int((np.nanmedian(self.errors, axis=1) <= _MISPLACED_DEG).sum()) if len(self.rows) > 2 else 0

    def mean_error_deg(self, rows: np.ndarray) -> float:
        chosen = np.isin(self.rows, rows)
        return float(np.nanmean(np.minimum(self.errors[chosen][:, chosen], _CAP_DEG))) if chosen.sum() > 1 else 0.0

    @property
    def is_right(self) -> bool | None:
        """Whether the model is clearly right or clearly wrong, or None if it is neither."""
        if len(self.rows) < 3:
            return None
        error_deg = self.mean_error_deg(self.rows)
        if self.intruders or self.placed < len(self.rows) or error_deg > _WRONG_DEG:
            return False
        return True if error_deg < _RIGHT_DEG else None

    def is_worse_than(self, other: "Outcome") -> bool:
        """Whether it places fewer images, takes in more intruders, or poses the common images clearly worse."""
        if self.placed < other.placed or self.intruders > other.intruders:
            return True
        common = np.intersect1d(self.rows, other.rows)
        ours, theirs = self.mean_error_deg(common), other.mean_error_deg(common)
        return other.placed > 0 and ours > max(_WORSE_FACTOR * theirs, theirs + _WORSE_DEG)

    def __str__(self) -> str:
        intruders = f", {self.intruders} intruding" * bool(self.intruders)
        return f"{self.placed} of {len(self.rows)} right at {self.mean_error_deg(self.rows):.2f} degrees{intruders}"


@dataclass(frozen=True)
class Trial:
    """Of a variation with so many `images` that have a true pose. `without` has an outcome for each mechanism that
    acted, and `seconds` the processor time of each.
    """

    name: str
    images: int
    outcome: Outcome
    without: dict[Step, Outcome]
    seconds: dict[Step, float]
    total_s: float
    quality: ModelQuality | None = None  # the verdict on the model of the `outcome`

    @property
    def auc_10(self) -> float:
        """The area under the curve of the pairs' errors up to 10 degrees, in percent. A missing image's pairs fail."""
        return 100 * float(np.nansum(np.maximum(1 - self.outcome.errors / 10, 0))) / (self.images * (self.images - 1))

    def effect(self, mechanism: Step) -> Effect:
        """A mechanism `trades` if it places more images rightly, and the others less accurately than without it."""
        ours, other = self.outcome, self.without.get(mechanism, self.outcome)
        if ours.is_worse_than(other):
            return "trades" if ours.placed > other.placed and ours.intruders <= other.intruders else "harms"
        return "helps" if other.is_worse_than(ours) else "neither"


def hold_trial(variation: Variation) -> Trial:
    """A mechanism that never set out to change the map needs no run without it. Raises if any step fails."""
    matched = variation.for_matching()
    matching, images = match_all(matched, Launch()), variation.for_mapping(matched)
    on = _Run(variation, images, matching)
    acted: list[Step] = [mechanism for mechanism in MECHANISMS if mechanism != "second try" and on.has_acted(mechanism)]
    without = {mechanism: _Run(variation, images, matching, [mechanism]).outcome for mechanism in acted}
    without |= {"second try": on.first_outcome} if on.rematched else {}
    name = f"{variation.source.name}, seed {variation.seed}: {variation}"
    return Trial(name, len(variation.own_rows), on.outcome, without, on.seconds, on.total_s, on.judge())


def hold_trials(folder: Path, seeds: list[int], work: Path, strangers: Path) -> list[Trial]:
    """Hold a trial for each of these seeds of one set, and keep the matches for the next run."""
    source, trials = ImageSet.read(DataSet(folder), work, strangers), []
    for seed in seeds:
        try:
            trials.append(hold_trial(draw(source, seed)))
        except Exception as error:
            error.add_note(f"in {source.name}, seed {seed}")
            raise
    source.save(work)
    return trials


class _Run:
    """One mapping of a variation. The second try's seconds are those of settling again, without its matching."""

    def __init__(self, variation: Variation, images: Collected, matching: Matching, off: Collection[Step] = ()) -> None:
        started = time.process_time()
        pipeline = take_all(images, matching, Launch().mapping, between=False, disabled=off)
        self.total_s, self._containment = time.process_time() - started, pipeline.mapper.containment
        self._variation, self._images, self._scene = variation, images, pipeline.mapper.scene
        self._outcomes = pipeline.mapper.editor.outcomes
        self.first_outcome, self.seconds = Outcome.of(variation, pipeline.mapper.scene), dict(self._containment.seconds)
        matcher = partial(rematch_pair, variation, images)
        self.rematched = not images.frames and pipeline.rematch(matching.graph.views, matcher)
        require_no_failures(self._containment.failures.values())
        self.seconds["second try"] = sum(self._containment.seconds.values()) - sum(self.seconds.values())
        self.total_s += self.seconds["second try"]
        self.outcome = Outcome.of(variation, pipeline.mapper.scene)

    def submap(self) -> Submap | None:
        model = _main_model(self._variation, self._scene)
        return submap_of(self._scene, model, self._images) if model >= 0 else None

    def judge(self) -> ModelQuality | None:
        return None if (submap := self.submap()) is None else judge_model(submap).quality

    def has_acted(self, mechanism: Step) -> bool:
        """A review may change the cameras too, and the test of twins also chooses poses, which edits nothing."""
        edits = Counter(step for step, _ in self._outcomes)
        return mechanism == "twins" or bool(edits[mechanism] or (mechanism == "calibration" and edits["review"]))
