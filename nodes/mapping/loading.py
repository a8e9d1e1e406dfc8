"""Keep in memory only the features, pairs and tracks that the mapper works on.

They are loaded and unloaded by connected component: the images that verified pairs and shared models lead to. No step
of the mapper looks beyond a component without asking for it, so none has to know that others exist.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable

import numpy as np

from covimap.nodes.mapping.storage import Storage
from covimap.nodes.sfm.mapping.mapper import in_sensor_frame
from covimap.nodes.sfm.mapping.pipeline import Matches, Pipeline
from covimap.nodes.sfm.mapping.streams.frames import with_tracks
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import blank_keypoints
from covimap.nodes.system import without_collecting
from covimap.protocol import heartbeat, tables
from covimap.protocol.features import NO_KEYPOINTS, concatenate, read_added, read_frame, take
from covimap.protocol.messages import Keypoints
from covimap.protocol.node import Node
from covimap.protocol.store import Transaction

_KEPT_FEATURES = 1 << 22  # a thousand photos, or about 250 MB; a map with no more than these loaded unloads nothing
_KEYPOINT_BYTES = 15  # as stored
_RECENT_IMAGES = 1024  # that input has named last; their components stay


def _read_matches(matching: Transaction, pairs: Iterable[tuple[int, int]]) -> Matches:
    return {(i, j): pair.matches for i, j in pairs if (pair := tables.PAIRS.get(matching, i, j))}


class Loader:
    def __init__(self, node: Node, pipeline: Pipeline, storage: Storage) -> None:
        self._node, self._pipeline, self._storage = node, pipeline, storage
        self._ingest, self._extraction, self._matching = map(node.peer, ("ingest", "extraction", "matching"))
        self._mapper, self._scene = pipeline.mapper, pipeline.mapper.scene
        self._partners: dict[int, list[int]] = defaultdict(list)  # by unloaded image, those that it has a pair with
        self._recent: deque[int] = deque(maxlen=_RECENT_IMAGES)
        self._scene.loader = self._load

    @without_collecting()
    def restore(self, *, everything: bool) -> list[int]:
        """Take up the stored map, and return its images that have been removed or retired meanwhile.

        A repeatable run loads `everything` that has a pair at once: what is read later depends on how far matching is.
        """
        scene, txn = self._scene, self._node.txn
        placements, retired = self._storage.load_cameras(txn), tables.RETIRED.by_id(txn)
        with self._ingest.read() as ingest:
            photos = tables.PHOTOS.by_id(ingest)
            removed = [image for image in placements if image not in photos or image in retired]
            for image in removed:  # its tombstone is on the way
                photos.pop(image, None)
            for image, known in placements.items():
                if photo := photos.get(image):
                    self._pipeline.add(image, photo, None, read_frame(ingest, photo), known.camera)
                else:
                    scene.add_image(image, known.camera, None)
        self._storage.load_models(txn, placements)
        with self._matching.read() as matching:
            for first, second in filter((placements.keys() - removed).issuperset, tables.PAIRS.keys(matching)):
                self._partners[first].append(second)
                self._partners[second].append(first)
        scene.require([*self._pinned(), *removed, *(self._partners if everything else ())])
        return removed

    def _pinned(self) -> set[int]:
        """Return the images that stay loaded, since tracks, a rig or the user ties them to others without a pair."""
        return set().union(*self._ties())

    def _ties(self) -> tuple[Collection[int], ...]:
        mapper = self._mapper
        return self._pipeline.frames.places, mapper.rigs.slots, mapper.world.given.by_image, mapper.refusals.by_image

    # Input.

    def add(self, image: int) -> bool:
        """Make the image known to the mapper, and load it. Returns False if it has been removed or retired."""
        self._recent.append(image)
        if image in self._scene.pairs:
            self._scene.require([image])
            return True
        with self._ingest.read() as ingest, self._extraction.read() as extraction:
            photo, keypoints = tables.PHOTOS.get(ingest, image), tables.KEYPOINTS.get(extraction, image)
            frame = read_frame(ingest, photo) if photo else None
        if photo is None or keypoints is None or tables.RETIRED.has(self._node.txn, image):
            return False
        self._pipeline.add(image, photo, keypoints, frame)
        return True

    def verified(self, pairs: Iterable[tuple[int, int]]) -> Matches:
        """Return the matches of the pairs whose images are still there, which are loaded for that."""
        pairs = [pair for pair in pairs if all(map(self.add, pair))]
        with self._matching.read() as txn:
            return _read_matches(txn, pairs)

    def extend(self, pair: tuple[int, int], matches: np.ndarray) -> bool:
        """Add the keypoints that these matches need, and no more: how far matching is ahead depends on the clock.

        Returns False if an image is being removed.
        """
        scene = self._scene
        for side, image in enumerate(pair):
            lacking = int(matches[:, side].max()) + 1 - int(scene.arrays.end[image] - scene.arrays.first[image])
            if lacking > 0:
                with self._matching.read() as matching, self._ingest.read() as ingest:
                    added, photo = read_added(matching, image), tables.PHOTOS.get(ingest, image)
                if photo is None or len(added.xy) < scene.added[image] + lacking:
                    return False
                rows = slice(scene.added[image], scene.added[image] + lacking)
                self._mapper.add_features(image, photo, take(added, rows))
        return True

    # Loading.

    @without_collecting()
    def _load(self, wanted: set[int]) -> None:
        scene = self._scene
        images = sorted(scene.connected(wanted, lambda image: self._partners.get(image, ())))
        partners = {image: self._partners.pop(image, []) for image in images}
        self._recent.extend(sorted(wanted)[:1])
        posed = (image for image in images if image not in scene.pending)
        observations = {i: seen for i in posed if (seen := tables.OBSERVATIONS.get(self._node.txn, i))}
        if len(images) > 1:  # growing step by step would take a third of the time
            with self._extraction.read() as txn:
                scene.reserve_features(sum(tables.KEYPOINTS.size(txn, image) for image in images) // _KEYPOINT_BYTES)
        # One view, so that the matches name no keypoint that re-matching adds meanwhile. A removal reaches it last.
        with self._matching.read() as matching:
            added = {i: read_added(matching, i) for i in images if partners[i] or i in observations}
            present = {i for i in images if self._load_features(i, observations.get(i), added.get(i, NO_KEYPOINTS))}
            pairs = [(i, j) for i in images for j in sorted(partners[i]) if j < i and i in present and j in present]
            matches = _read_matches(matching, pairs)
        for image in partners.keys() - present:  # its pairs are gone, so its removal will not reach its partners
            scene.changes.record(Change.DISTURBED, partners[image])
        self._storage.load_observations(observations)
        self._mapper.shutters.rectify(images, remeasure=False)

        described = [image for image in self._pipeline.frames.places if image in present]
        scene.add_pairs(self._pipeline.with_tracked(matches, described))
        for first, second in sorted(pair for pair in self._storage.withheld if not partners.keys().isdisjoint(pair)):
            self._storage.withheld.remove((first, second))
            if second in scene.pairs.get(first, ()):
                scene.withhold_pair(first, second)

    def _load_features(self, image: int, seen: tables.Observations | None, added: Keypoints) -> bool:
        """Return False if the image is being removed. Until its tombstone comes, it has only observed features."""
        heartbeat.beat()
        with self._ingest.read() as ingest, self._extraction.read() as extraction:
            photo, keypoints = tables.PHOTOS.get(ingest, image), tables.KEYPOINTS.get(extraction, image)
            frame = read_frame(ingest, photo) if photo else None
        if photo is None or keypoints is None:
            blank = blank_keypoints(int(seen.features.max(initial=0)) + 1 if seen else 0)
            if seen:
                blank.xy[seen.features] = seen.xy
            self._scene.load_features(image, blank)
            return False
        keypoints = with_tracks(keypoints, frame) if frame else keypoints
        keypoints = concatenate(keypoints, added) if len(added.xy) else keypoints
        self._scene.load_features(image, in_sensor_frame(photo, keypoints), len(added.xy))
        return True

    # Unloading.

    def unload_if_unmatched(self, image: int) -> None:
        """Unload a new photo without a pair, as half of a crowd's are."""
        scene = self._scene
        alone = image in scene.pending and not scene.pairs[image] and image not in scene.withheld
        if alone and not self._mapper.world.control and not any(image in tied for tied in self._ties()):
            scene.unload([image])

    def unload_idle(self) -> None:
        """Unload the components that no recent input has touched. The map must have settled, and have been saved."""
        scene = self._scene
        if scene.loaded_features <= _KEPT_FEATURES or self._mapper.world.control:
            return
        unrefined = (int(scene.images(model)[0]) for model, state in scene.models.items() if not state.refined)
        loaded = scene.pairs.keys() - scene.unloaded
        needed = self._pinned().union(self._recent, unrefined, scene.changes.unfinished())
        idle = sorted(loaded - scene.connected(loaded & needed))
        for image in idle:
            withheld = scene.withheld.get(image, {})
            self._partners[image] = [*scene.pairs[image], *withheld]
            self._storage.withheld.update((image, other) for other in withheld if other < image)
        scene.unload(idle)
