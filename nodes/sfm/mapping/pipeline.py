"""The one driver of the mapper, for the node, the benchmarks and COLMAP databases. It needs no socket or store."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from covimap.nodes.sfm.diagnostics.diagnostics import Descriptors, no_descriptors
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.rematching import LocalRematcher, PairMatcher
from covimap.nodes.sfm.mapping.streams.frames import Frames, FrameStore, with_tracks
from covimap.nodes.sfm.mapping.streams.in_memory import FramesInMemory
from covimap.nodes.sfm.mapping.streams.retirement import hand_over, surplus
from covimap.protocol.messages import Frame, Keypoints
from covimap.protocol.tables import Photo, ViewGraphNode

Matches = Mapping[tuple[int, int], np.ndarray]  # rows (n, 2) of two images' features, by the later and the earlier

# A stream never pauses, so its tentative steps cannot wait for a pause. This many described frames span the longest
# step back that tracks are matched over.
_TENTATIVE_EVERY = 8


class Pipeline:
    """`add` each image, `step` with its verified matches, and `finish` when the input pauses or ends."""

    def __init__(
        self, options: MappingOptions, store: FrameStore | None = None, descriptors: Descriptors = no_descriptors
    ) -> None:
        self.mapper = Mapper(options, descriptors)
        self.frames = Frames(self.mapper.scene, store or FramesInMemory(), self.mapper.initialiser.skew_px, options)
        self.mapper.shutters.track_velocities = self.frames.track_velocities
        self._options = options
        self._photos: dict[int, Photo] = self.mapper.scene.changes.memo()
        self._described: Counter[int] = Counter()  # by stream

    def add(
        self,
        image: int,
        photo: Photo,
        keypoints: Keypoints | None,
        frame: Frame | None = None,
        camera: int | None = None,
    ) -> None:
        """Without keypoints, the image is left unloaded."""
        if photo.frame and frame:
            self.mapper.add_image(image, photo, keypoints and with_tracks(keypoints, frame), camera, len(frame.tracks))
            self.frames.enter(image, photo.frame, frame.tracks)
        else:
            self.mapper.add_image(image, photo, keypoints, camera)
        self._photos[image] = photo
        self.mapper.world.tag(image, photo, frame.time if frame else None)

    def with_tracked(self, verified: Matches, described: Iterable[int]) -> list[tuple[int, int, np.ndarray]]:
        """Return the verified matches, together with those that tracks give these described frames."""
        matches = dict(verified)
        for image in described:
            for other, rows in self.frames.tracked_matches(image).items():
                known = matches.get((image, other))
                matches[image, other] = rows if known is None else np.concatenate([known, rows])
        return [(first, second, rows) for (first, second), rows in matches.items()]

    def step(self, image: int, verified: Matches) -> list[int]:
        """Take every step that an added image and its pairs allow. Return the described frames that this retired."""
        if place := self.frames.places.get(image):
            self.frames.set_pose(place.stream, place.index, None)  # it may have been posed by its tracks alone
            self.mapper.shutters.anticipate(image)
        self.mapper.add_pairs(self.with_tracked(verified, [image]))
        with self.mapper.editor.hurried():
            self.mapper.advance()
        retired = []
        if place:
            self.frames.reached[place.stream] = max(place.index, self.frames.reached.get(place.stream, -1))
            self._described[place.stream] += 1
            if self._described[place.stream] % _TENTATIVE_EVERY == 0:
                with self.mapper.editor.hurried():
                    self.mapper.grow(sure=False)
                self.frames.update()
                retired = surplus(self.mapper.scene, self.frames, place.stream, self._options.streams)
        for other in retired:
            self.remove(other, keep_pose=True)
        self.frames.update()
        return retired

    def remove(self, image: int, *, keep_pose: bool) -> None:
        hand_over(self.mapper.scene, self.frames, image, own_pose=keep_pose)
        self.frames.leave(image)
        self.mapper.remove_image(image)
        self.frames.update()

    def poll(self) -> bool:
        """Take in a background job that is done, and the steps that it allows. Return whether the map changed."""
        if changed := self.mapper.background.collect():
            with self.mapper.editor.hurried():
                self.mapper.grow(sure=True)
        return changed

    def finish(self) -> None:
        """Take the tentative steps, repair and refine. More images may follow."""
        self.mapper.settle()
        self.frames.update()

    def rematch(self, views: Mapping[int, ViewGraphNode], matcher: PairMatcher) -> bool:
        """After `finish`, match the photos outside the largest model again, and map what that finds.

        `views` are the nodes of matching's view graph. Return whether any pair has gained matches.
        """
        if gained := LocalRematcher(self.mapper, self._photos, views, matcher).rematch():
            self.frames.update()
        return gained
