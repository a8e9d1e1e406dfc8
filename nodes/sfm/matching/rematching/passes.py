"""The loop of re-matching, for the service and for a pipeline in one process alike."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

from covimap.nodes.sfm.matching.rematching.planning import PASSES, Matches, Pass, Planner, Ranking, Standing, Try
from covimap.protocol.messages import FeatureKind


class Rematcher(ABC):
    """A subclass says what is known of the map, matches pairs, and has the mapper settle."""

    learned = False  # whether the passes with learned features are run

    @abstractmethod
    def standing(self) -> Standing: ...

    @abstractmethod
    def matches(self) -> AbstractContextManager[Matches]: ...

    @abstractmethod
    def rankings(self, standing: Standing, kind: FeatureKind) -> list[Ranking]: ...

    @abstractmethod
    def match(self, tries: list[Try], kind: FeatureKind) -> bool:
        """Match these pairs, hand the results to the map, and return whether any pair has gained matches."""

    @abstractmethod
    def settle(self) -> None: ...

    def rematch(self) -> bool:
        """Run passes, and settle after each that gains matches, until none does. Return whether any did."""
        gained = False
        while any(self.run_pass(standing, pass_) for standing in [self.standing()] for pass_ in self.passes(standing)):
            gained = True
            self.settle()
        return gained

    def passes(self, standing: Standing) -> list[Pass]:
        return [pass_ for pass_ in PASSES if standing.seekers and (self.learned or pass_.kind != "learned")]

    def run_pass(self, standing: Standing, pass_: Pass) -> bool:
        gained = self.match(self.seek(standing, pass_), pass_.kind)
        return self.match(self.support(standing, pass_.kind), pass_.kind) or gained

    def seek(self, standing: Standing, pass_: Pass) -> list[Try]:
        rankings = self.rankings(standing, pass_.kind) if pass_.width and standing.leftovers else []
        with self.matches() as known:
            return Planner(known, standing).seek(pass_, rankings)

    def support(self, standing: Standing, kind: FeatureKind) -> list[Try]:
        with self.matches() as known:
            return Planner(known, standing).support(kind)
