"""The one path that every edit takes: copy the submap, apply, score both on the same evidence, and keep the better."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial

from covimap.nodes.sfm.diagnostics.score import Evidence
from covimap.nodes.sfm.mapping.repair.concurrent import Duplicate
from covimap.nodes.sfm.mapping.repair.repair import Deferred, Edit
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Checkpoint
from covimap.protocol.heartbeat import doing
from covimap.protocol.tables import Step

Outcome = tuple[Collection[int], str]  # the images that an edit has changed, or else why it was taken back


def try_edit(space: Workspace, edit: Edit) -> Outcome:
    """Apply an edit, and take it back if it fails, raises or makes the submap worse."""
    scene = space.scene
    disputed = [] if "twins" in space.containment.disabled else edit.disputed
    evidence = Evidence(space.diagnostics, edit.images, disputed)
    old = evidence.score()
    with Checkpoint(scene, scene.arrays.model[edit.images].tolist()) as before:
        changed = edit.apply(space)
        objection = "no effect" if changed is None else evidence.objection(old, evidence.score(), splits=edit.splits)
        if changed is None or objection:
            before.restore()
            return (), objection
    return changed, ""


class Editor:
    """`events` counts the edits that were kept, and `outcomes` all of them by step and objection."""

    def __init__(self, space: Workspace) -> None:
        self.events: Counter[str] = Counter()
        self.outcomes: Counter[tuple[Step, str]] = Counter()
        self._space, self._scene, self._background = space, space.scene, space.background
        self._tried = space.scene.changes.memo()  # by the last image of their cause, the keys of edits
        self._waiting = space.scene.changes.cursor("waiting for the background")
        self._hurried = False

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """Send slow edits to the background, since poses are awaited. In a repeatable run none are."""
        self._hurried = not self._space.options.repeatable
        try:
            yield
        finally:
            self._hurried = False

    def run(
        self, step: Step, images: Collection[int], proposals: Iterator[Edit | Deferred], *, first_only: bool = False
    ) -> bool:
        """Try the edits that a repair proposes for these images. Return whether any was kept, or is under way."""
        acted = False
        while not (acted and first_only):
            proposal = self._space.containment.attempt(step, images, partial(next, proposals, None), None)
            if proposal is None:
                break
            acted |= self._defer(proposal) if isinstance(proposal, Deferred) else self.attempt(proposal)
        return acted

    def attempt(self, edit: Edit) -> bool:
        """Return whether the edit was kept, or is under way."""
        scene, space = self._scene, self._space
        if edit.key is not None and edit.key in self._tried.get(max(edit.cause), ()):
            return False
        models = set(scene.arrays.model[edit.images].tolist())
        size = sum(len(scene.images(model)) for model in models)
        if self._hurried and edit.slow and size >= space.options.adjustment.background_from_images:
            return self._try_concurrently(edit)
        if not self._hurried and not self._background.models.isdisjoint(models):
            # The edit would make that job's snapshot stale. Its result in turn outdates the edit's own measurements.
            self._background.collect(wait=True)
            scene.changes.record(Change.CONNECTED, edit.cause)
            return True
        with doing("merge" if edit.step == "merge" else "loop" if edit.step == "loop" else "adjustment"):
            attempt = partial(space.containment.attempt, edit.step, edit.cause or edit.images)
            return attempt(lambda: self._conclude(edit, *try_edit(space, edit)), False)

    def release_waiting(self) -> None:
        """Have the images checked again whose edits went to the background or waited for it, once that is free."""
        if not self._background.busy:
            self._scene.changes.record(Change.CONNECTED, self._waiting.take())

    def _conclude(self, edit: Edit, changed: Collection[int], objection: str) -> bool:
        scene = self._scene
        self.outcomes[edit.step, objection] += 1
        if edit.key is not None and (image := max(edit.cause)) in scene.pairs:
            self._tried.setdefault(image, set()).add(edit.key)
        for first, second in edit.disputed if objection == "conflicts" else ():
            if second in scene.pairs[first]:
                scene.withhold_pair(first, second)
        if objection:
            return False
        if edit.event:
            self.events[edit.event] += 1
        if edit.splits:
            scene.drop_unsupported(changed, self._space.options.registration.min_inliers)
        scene.changes.record(edit.change, changed)
        return True

    def _defer(self, job: Deferred) -> bool:
        def finish() -> bool:
            return (edit := job.then()) is not None and self.attempt(edit)

        if started := self._space.containment.allows(job.step, job.images):
            halves = self._space.containment.deferred(job.step, job.images, job.work, finish)
            self._background.start(*halves, len(job.images))
        return started

    def _try_concurrently(self, edit: Edit) -> bool:
        """Try the edit on a duplicate while the mapper goes on, and take it over unless the model was disturbed."""
        self._waiting.add(edit.cause)
        if self._background.busy:
            return True
        duplicate, outcomes = Duplicate(self._space, edit), list[Outcome]()

        def finish() -> bool:
            if duplicate.stamp.is_stale(self._scene):
                return False
            changed, objection = outcomes[0]
            if not objection:
                with Checkpoint(self._scene, [duplicate.stamp.model]), doing("loop"):
                    duplicate.adopt()
            return self._conclude(edit, self._scene.pairs.keys() & changed, objection)

        def work() -> None:
            outcomes.append(try_edit(duplicate.space, edit))

        halves = self._space.containment.deferred(edit.step, edit.cause, work, finish)
        self._background.start(*halves, len(edit.images), model=duplicate.stamp.model)
        return True
