"""The ground control that the mapper works with, and its residuals, in the tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from covimap.nodes.mapping.control.spots import Picture
from covimap.nodes.mapping.intake import Intake
from covimap.protocol.names import name_key
from covimap.protocol.node import Node
from covimap.protocol.tables import BY_NAME, CONTROL, CONTROL_REPORT, PHOTOS, STREAMS

if TYPE_CHECKING:
    from covimap.nodes.mapping.control.survey import Survey


class ControlStorage:
    """The mapper keeps its own copy, and renews it only at a barrier, so that a run does not depend on the clock."""

    def __init__(self, node: Node, intake: Intake) -> None:
        """The map must have been loaded."""
        self._node, self._intake, self._ingest = node, intake, node.peer("ingest")
        self._control = CONTROL.get(node.txn)
        self._survey = self._new_survey()
        if self._survey and (report := CONTROL_REPORT.get(node.txn)):
            self._survey.resume(report)

    def renew(self) -> bool:
        """Take what ingest has been given. Returns whether that asks for a settling."""
        with self._ingest.read() as txn:
            given = CONTROL.get(txn)
        txn = self._node.txn
        if given == self._control:
            return given is not None and not CONTROL_REPORT.has(txn)
        if self._survey:
            self._survey.release()
        self._control = given
        self._survey = self._new_survey()
        CONTROL_REPORT.delete(txn)
        CONTROL.delete(txn)
        if given is not None:
            CONTROL.put(txn, value=given)
        return True

    def settling(self) -> Iterator[None]:
        """The mapper's, and then the control's."""
        yield from self._intake.mapper.settling()
        if self._survey:
            report = yield from self._survey.fitting(CONTROL_REPORT.get(self._node.txn))
            CONTROL_REPORT.put(self._node.txn, value=report)

    def _new_survey(self) -> "Survey | None":
        if self._control is None:
            return None

        from covimap.nodes.mapping.control.survey import Survey  # slow to import, and most maps have no control

        return Survey(self._intake, self._control, self._find)

    def _find(self, name: str) -> Picture | None:
        video, _, file = name.rpartition("/")
        with self._ingest.read() as txn:
            stream, index = -(BY_NAME.get(txn, *name_key(video)) or 0), file.removesuffix(".jpg")
            if stream > 0 and index.isdecimal() and len(index) < 16 and (known := STREAMS.get(txn, stream)):
                return Picture(int(index), known.width, known.height, stream=stream)
            image = BY_NAME.get(txn, *name_key(name))
            if image is not None and image >= 0 and (photo := PHOTOS.get(txn, image)):
                return Picture(image, photo.width, photo.height, photo.turns)
        return None
