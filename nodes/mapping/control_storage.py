"""Store the ground control that the mapper works with, and its residuals."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from covimap.nodes.sfm.mapping.ground_control.observations import MarkedImage
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.protocol.control import ControlReport
from covimap.protocol.names import digest_key, frame_name, name_key
from covimap.protocol.node import Node
from covimap.protocol.store import Transaction
from covimap.protocol.tables import BY_CONTENT, BY_NAME, CONTROL, CONTROL_REPORT, MARK_OWNERS, PHOTOS, STREAMS

if TYPE_CHECKING:
    from covimap.nodes.sfm.mapping.ground_control.survey import Survey


class ControlStorage:
    """The mapper's copy of the control. It is renewed only at a barrier, so that a run does not depend on the clock."""

    def __init__(self, node: Node, pipeline: Pipeline) -> None:
        """Resume the stored control. The map must have been loaded."""
        self._node, self._pipeline, self._ingest = node, pipeline, node.peer("ingest")
        self._control = CONTROL.get(node.txn)
        self._survey = self._new_survey()
        if self._survey and (report := CONTROL_REPORT.get(node.txn)):
            self._survey.resume(report)

    def renew(self) -> bool:
        """Copy the control that ingest holds, and return whether the map has to settle for it."""
        with self._ingest.read() as txn:
            given = CONTROL.get(txn)
        txn = self._node.txn
        if given == self._control:
            return given is not None and not CONTROL_REPORT.has(txn)
        if self._survey:
            self._survey.release()
        self._pipeline.mapper.containment.release("georeferencing")
        self._control = given
        self._survey = self._new_survey()
        CONTROL_REPORT.delete(txn)
        CONTROL.delete(txn)
        if given is not None:
            CONTROL.put(txn, value=given)
        return True

    def settling(self) -> Iterator[None]:
        """Settle the mapper, and then fit the models to the control. Yield while the background is busy."""
        mapper, reports = self._pipeline.mapper, []

        def fit(survey: "Survey", last: ControlReport | None) -> Iterator[None]:
            reports.append((yield from survey.fitting(last)))

        yield from mapper.settling()
        if self._survey:
            fitting = fit(self._survey, CONTROL_REPORT.get(self._node.txn))
            yield from mapper.containment.attempt_stepwise("georeferencing", mapper.scene.pairs, fitting)
        for report in reports:
            CONTROL_REPORT.put(self._node.txn, value=report)

    def _new_survey(self) -> "Survey | None":
        if self._control is None:
            return None
        from covimap.nodes.sfm.mapping.ground_control.survey import Survey  # slow to import, and seldom needed

        self._pipeline.mapper.scene.require(self._pipeline.mapper.scene.pairs)
        return Survey(self._pipeline.mapper, self._pipeline.frames, self._control, self._find)

    def _find(self, name: str) -> MarkedImage | None:
        with self._ingest.read() as txn:
            return marked_picture(txn, name)


def marked_picture(ingest: Transaction, name: str) -> MarkedImage | None:
    """Return the photo or frame that the marks with this name were made in, if the map holds it."""
    video, _, file = name.rpartition("/")
    if (digits := file.removesuffix(".jpg")).isdecimal() and len(digits) < 16:
        stream, index = -(_owner(ingest, video) or 0), int(digits)
        if stream > 0 and (known := STREAMS.get(ingest, stream)):
            return MarkedImage(index, known.width, known.height, stream=stream, name=frame_name(known.name, index))
        if MARK_OWNERS.has(ingest, *name_key(video)):
            return None  # the video is gone, and a photo may be named like one of its frames
    image = _owner(ingest, name)
    if image is not None and image >= 0 and (photo := PHOTOS.get(ingest, image)):
        return MarkedImage(image, photo.width, photo.height, photo.turns, name=photo.name)
    return None


def _owner(ingest: Transaction, name: str) -> int | None:
    """Return the image, or minus the stream, that first had this name since the control was given."""
    if (digest := MARK_OWNERS.get(ingest, *name_key(name))) is None:
        return BY_NAME.get(ingest, *name_key(name))
    return BY_CONTENT.get(ingest, *digest_key(digest)) if digest else None
