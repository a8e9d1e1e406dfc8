"""Combine the masks and the transparency of each frame of a stream. Pillow is imported only if there are any."""

import hashlib
import os

import numpy as np

from covimap.nodes.video.decoding import DecodedFrame, Size
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.masks import MaskFinder, load_masks
from covimap.protocol.feeding.sources import Source
from covimap.protocol.messages import VideoSource


class MaskFiles:
    """A source's mask files: those for the `whole` of it, and the paths of those for single `frames`, by index."""

    def __init__(self, video: VideoSource) -> None:
        finder, source = MaskFinder(video.masking), Source(os.fsdecode(video.location), video.name, video.kind)
        self.whole = load_masks(mask for masked in finder.assign([source]) for mask in masked.masks)
        self.frames = finder.of_frames(source)
        digest = hashlib.sha256()
        for index, path in sorted(self.frames.items()):
            digest.update(b"%d %s" % (index, load_masks([path])[0].data))
        self.frames_digest = digest.hexdigest() if self.frames else ""

    def of_frame(self, index: int, name: str, size: Size) -> np.ndarray:
        from covimap.nodes.sfm.decoding.masks import fit_to_image

        return fit_to_image(load_masks([self.frames[index]])[0], name, size)


class FrameMasks:
    """`stored` is the stream's own mask, as ingest has it. `damage` says what was wrong with that of a frame."""

    def __init__(self, files: MaskFiles, stored: bytes, name: str, size: Size) -> None:
        self.damage = ""
        self._files, self._name, self._size, self._stored = files, name, size, stored
        self._whole: np.ndarray | None = None
        if stored:
            from covimap.nodes.sfm.decoding.masks import unpacked

            self._whole = unpacked(stored)

    def of(self, index: int, frame: DecodedFrame) -> np.ndarray | None:
        """Return (h, w) bool at any scale, or None if all is used. A frame whose mask is bad is masked out wholly."""
        layers = [layer for layer in (self._whole, frame.opaque) if layer is not None]
        if index in self._files.frames:
            try:
                layers.append(self._files.of_frame(index, self._name, self._size))
            except CovimapError as error:
                self.damage = f"frame {index} was left out: {error}"
                return np.zeros((1, 1), bool)
        if len(layers) < 2:
            return layers[0] if layers else None
        from covimap.nodes.sfm.decoding.masks import intersection

        return intersection(layers)

    def stored(self, kept: np.ndarray) -> bytes:
        from covimap.nodes.sfm.decoding.masks import packed

        return self._stored if kept is self._whole else packed(kept)
