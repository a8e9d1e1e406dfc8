"""Run the mapper's steps so that one which raises changes nothing, is recorded, and is not repeated on that input."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from typing import TypeVar

from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.errors import SURVIVED, describe_fault
from covimap.protocol.tables import FailedStep, Step

Result = TypeVar("Result")
Fallback = TypeVar("Fallback")
Images = Collection[int]

log = logging.getLogger(__name__)


class Containment:
    """Runs steps and records their failures. A step names its input images, and undoes its own changes if it raises.

    `failures` are keyed by the step and a digest of its input. Those of an earlier process have no digest, and so block
    nothing. For benchmarks, `disabled` steps are never taken, and `seconds` is each step's own processor time.
    """

    def __init__(self, scene: Reconstruction) -> None:
        self.failures: dict[tuple[Step, int | None, int], FailedStep] = {}
        self.disabled: set[Step] = set()
        self.seconds: dict[Step, float] = defaultdict(float)
        self._scene = scene
        self._nested_s = 0.0

    def attempt(
        self,
        step: Step,
        images: Images,
        action: Callable[[], Result],
        otherwise: Fallback,
        undo: Callable[[], None] | None = None,
    ) -> Result | Fallback:
        """Return what the action does, or `otherwise` if it raises or has raised on the same input before."""
        if not self.allows(step, images):
            return otherwise
        started, outer_nested_s, self._nested_s = time.thread_time(), self._nested_s, 0.0
        try:
            return action()
        except Exception as error:
            if undo:
                undo()
            self._record(step, images, error)
            return otherwise
        finally:
            spent_s = time.thread_time() - started
            self.seconds[step] += spent_s - self._nested_s
            self._nested_s = outer_nested_s + spent_s

    def attempt_stepwise(self, step: Step, images: Images, action: Iterator[None]) -> Iterator[None]:
        """Run a step that yields while it waits, and end it at its first failure."""
        while self.attempt(step, images, lambda: next(action, True) is None, False):
            yield

    def deferred(
        self, step: Step, images: Images, work: Callable[[], None], finish: Callable[[], bool]
    ) -> tuple[Callable[[], None], Callable[[], bool]]:
        """Wrap the two halves of a background job, so that a failure of either is recorded when it is collected."""
        spent_s: Future[float] = Future()

        def contained_work() -> None:
            started = time.thread_time()
            try:
                work()
            except Exception as error:
                spent_s.set_exception(error)
            else:
                spent_s.set_result(time.thread_time() - started)

        def checked_finish() -> bool:
            self.seconds[step] += spent_s.result()
            return finish()

        return contained_work, lambda: self.attempt(step, images, checked_finish, False)

    def inherit(self, failures: Collection[FailedStep]) -> None:
        """List the failures of an earlier process until `forget_inherited`, by when they have been tried again."""
        self.failures |= {(failure.step, None, number): failure for number, failure in enumerate(failures)}

    def forget_inherited(self) -> None:
        self.failures = {key: failure for key, failure in self.failures.items() if key[1] is not None}

    def release(self, step: Step) -> None:
        """Let a failed step be tried again, since an input other than its images and pairs has changed."""
        failed = [self.failures.pop(key) for key in list(self.failures) if key[0] == step]
        self.inherit(failed)

    def allows(self, step: Step, images: Images) -> bool:
        failed = any(key[0] == step for key in self.failures) and self._key(step, images) in self.failures
        return not failed and step not in self.disabled

    def _key(self, step: Step, images: Images) -> tuple[Step, int, int]:
        """Return the key of a step's input: its images, their verified pairs, and the models of all those images."""
        scene, known = self._scene, self._known(images)
        pairs = ((i, j, scene.inlier_count(i, j), scene.model_of(j)) for i in known for j in sorted(scene.pairs[i]))
        return step, hash((*known, *map(scene.model_of, known), *pairs)), len(known)

    def _known(self, images: Images) -> list[int]:
        return sorted(self._scene.pairs.keys() & map(int, images))

    def _record(self, step: Step, images: Images, error: Exception) -> None:
        """Record a failure. It replaces those of the same step on a subset of its images, to keep the list short."""
        failure = FailedStep(step, describe_fault(error), self._known(images))
        covered = set(failure.images)
        if not any((known.step, known.cause) == (step, failure.cause) for known in self.failures.values()):
            log.warning("the %s %s: %s", step, SURVIVED, failure.cause)
        self.failures = {
            key: known for key, known in self.failures.items() if known.step != step or not covered >= set(known.images)
        }
        self.failures[self._key(step, images)] = failure
