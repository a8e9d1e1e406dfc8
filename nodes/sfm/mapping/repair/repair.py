"""What a repair is: it reads the diagnostics and proposes edits, and never changes poses or points itself."""

from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.diagnostics.pairs import ImagePairs
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.protocol.tables import Step

UNEXPLAINED = "unexplained pairs"  # the cursor of images whose pairs a pause checks again, after a change nearby


@dataclass(frozen=True)
class Edit:
    """A change to the map that the `editor` tries, and keeps if the `images` then score no worse.

    `apply` may change only the models of those images, in the workspace that it is given. It returns the images that
    are to be looked at again, or None if it has not achieved what it was for.
    """

    step: Step
    images: np.ndarray
    apply: Callable[[Workspace], Collection[int] | None]
    cause: Collection[int] = ()  # the images whose check led to it, if it was not the check of a whole model
    disputed: ImagePairs = field(default_factory=list)  # pairs that are withheld if it makes their images conflict
    splits: bool = False  # it takes ties between images away on purpose
    slow: bool = False  # it adjusts a whole model or region, whose images and tracks it keeps
    key: Hashable = None  # an edit with the same cause and key is tried only once
    event: str = ""  # the counter of the map that it raises
    change: Change = Change.RESTRUCTURED


class Deferred(NamedTuple):
    """Slow `work` on a snapshot of some `images`, which runs in the background and may `then` lead to an edit."""

    step: Step
    images: np.ndarray
    work: Callable[[], None]
    then: Callable[[], Edit | None]


class Repair:
    """A subclass names its `step`, overrides one of the checks, and is listed in `table.py`.

    A check is a generator, and each edit has been kept or taken back by the time that it goes on.
    """

    step: Step

    def __init__(self, space: Workspace) -> None:
        self.space, self.scene, self.diagnostics, self.options = space, space.scene, space.diagnostics, space.options

    def check_image(self, image: int, *, sure: bool) -> Iterator[Edit]:
        """Propose edits for a registered image with new pairs or a new pose. The first that is kept ends the check."""
        return iter(())

    def check_changes(self, *, paused: bool) -> Iterator[Edit | Deferred]:
        """Propose edits for what the repair's own cursor holds. This runs after each arrival, and at a pause."""
        return iter(())

    def rounds(self) -> int:
        """Return how often `check_changes` may run at one pause, for as long as it leads to edits."""
        return 1

    def resume(self) -> bool:
        """Take up a stored map, and return whether it has to settle for that."""
        return False
