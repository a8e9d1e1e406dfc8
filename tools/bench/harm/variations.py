"""Draw a variation of a set: some of its images, in some order, as people's files and editors leave them."""

import zlib
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.descriptor_matching import mirrored
from covimap.protocol.cameras import turn_pixels, turn_rotation, turn_size
from covimap.protocol.messages import FeatureKind, Features, Keypoints
from covimap.protocol.names import frame_name
from covimap.protocol.tables import Photo
from covimap.tools.bench.harm.sources import REDUCTION, ImageSet, Shot
from covimap.tools.bench.replay import Collected

Order = Literal["in order", "reversed", "shuffled", "as a stream"]

_MIN_IMAGES, _MAX_IMAGES = 6, 24
_MAX_SPAN = 2.0  # of a random subset, in multiples of its size, so that most of its images still overlap
_EDIT_CHANCE = 0.2
_FLIPPED_CHANCE = 0.08  # that one photo in five is mirrored: the one rare input among the variations
_MIRROR = np.diag([-1.0, 1, 1])


@dataclass(frozen=True)
class Member:
    """One image of a variation. A `flipped` one is mirrored among others that are not, and so has no true pose."""

    shot: Shot
    turns: int = 0
    flipped: bool = False

    @property
    def reference(self) -> np.ndarray | None:
        return None if self.flipped else self.shot.pose


@dataclass(frozen=True)
class Variation:
    """Turning and mirroring the whole set change no match, so they are applied to features after matching."""

    source: ImageSet
    seed: int
    members: list[Member]
    order: Order
    subset: bool = False
    reduced: bool = False
    mirrored: bool = False
    untagged: bool = False

    def __str__(self) -> str:
        own = [member for member in self.members if member.shot.pose is not None]
        words = {
            "reduced": self.reduced,
            "turned": any(member.turns for member in own),
            "mirrored": self.mirrored,
            "without EXIF": self.untagged,
            "with strangers": len(own) < len(self.members),
            "some flipped": any(member.flipped for member in own),
        }
        chosen = f"{'a subset' if self.subset else 'a run'} of {len(own)}"
        return ", ".join([chosen, self.order, *(word for word, applies in words.items() if applies)])

    @property
    def own_rows(self) -> list[int]:
        """The members that have a true pose."""
        return [row for row, member in enumerate(self.members) if member.reference is not None]

    def for_matching(self) -> Collected:
        rows = range(len(self.members))
        photos = [self.photo(row) for row in rows]
        named = (
            {frame_name(self.source.name, frame.index): frame for frame in self.source.frames}
            if self.order == "as a stream"
            else {}
        )
        return Collected(photos, [self.features(row, "first") for row in rows], self.source.pairs, named)

    def for_mapping(self, matched: Collected) -> Collected:
        photos, features = [], []
        for row, (photo, found) in enumerate(zip(matched.photos, matched.features, strict=True)):
            width, height = turn_size(photo.width, photo.height, self.members[row].turns)
            photos.append(replace(photo, width=width, height=height))
            descriptors = mirrored(found.descriptors) if self.mirrored else found.descriptors
            features.append(Features(self.edited(row, found.keypoints), descriptors))
        return Collected(photos, features, frames=matched.frames)

    def photo(self, row: int) -> Photo:
        """Return what ingest would know of an image before it is turned. Its name tells its features from others'."""
        member, photo = self.members[row], self.members[row].shot.photo
        if self.order == "as a stream":
            assert photo.frame is not None
            before = self.members[row - 1].shot.photo.frame if row else None
            place = replace(photo.frame, previous=before.index if before else photo.frame.index - 1)
            photo = replace(photo, name=frame_name(self.source.name, place.index), frame=place)
        else:
            photo = replace(
                photo, name=photo.name + " reduced" * self.reduced + " flipped" * member.flipped, frame=None
            )
        if self.untagged:
            photo = Photo(photo.name, photo.digest, photo.width, photo.height, frame=photo.frame)
        if self.reduced or self.mirrored or any(other.turns or other.flipped for other in self.members):
            photo = replace(photo, camera=None, maker=None, turns=0)
        if self.reduced:
            focal_px = photo.focal_px and photo.focal_px / REDUCTION
            photo = replace(photo, other_focals_px=tuple(focal / REDUCTION for focal in photo.other_focals_px))
            photo = replace(photo, width=photo.width // REDUCTION, height=photo.height // REDUCTION, focal_px=focal_px)
        return photo.at(None) if self.mirrored else photo  # no true position fits a mirrored world

    def features(self, row: int, kind: FeatureKind) -> Features:
        member = self.members[row]
        found = self.source.features(member.shot, kind, reduced=self.reduced)
        if not member.flipped:
            return found
        return Features(_mirror_keypoints(found.keypoints, self.photo(row).width), mirrored(found.descriptors))

    def edited(self, row: int, keypoints: Keypoints) -> Keypoints:
        """Return the keypoints as they lie once the picture is mirrored and turned."""
        photo = self.photo(row)
        keypoints = _mirror_keypoints(keypoints, photo.width) if self.mirrored else keypoints
        return replace(keypoints, xy=turn_pixels(keypoints.xy, photo.width, photo.height, self.members[row].turns))

    def unedited(self, row: int, cam_from_world: np.ndarray) -> np.ndarray:
        """Return the pose of the set's own upright picture, given the mapper's pose of the edited one."""
        pose = turn_rotation(-self.members[row].turns - self.photo(row).turns) @ cam_from_world
        return _MIRROR @ pose @ np.diag([-1.0, 1, 1, 1]) if self.mirrored else pose


def _mirror_keypoints(keypoints: Keypoints, width: int) -> Keypoints:
    return replace(keypoints, xy=np.column_stack([width - keypoints.xy[:, 0], keypoints.xy[:, 1]]))


def draw(source: ImageSet, seed: int) -> Variation:
    """Return the one variation that this seed gives of this set."""
    random, count = np.random.default_rng([seed, zlib.crc32(source.name.encode())]), len(source.shots)

    def chance(share: float = _EDIT_CHANCE) -> bool:
        return bool(random.random() < share)

    size = round(np.exp(random.uniform(*np.log(np.minimum([_MIN_IMAGES, _MAX_IMAGES], count)))))
    stream = bool(source.frames) and chance(0.4)
    subset = not stream and chance(0.5)
    span = min(count, round(size * random.uniform(1, _MAX_SPAN))) if subset else size
    rows = int(random.integers(count - span, endpoint=True)) + np.sort(random.choice(span, size, replace=False))
    shots = [source.shots[row] for row in rows]
    if stream:
        return Variation(source, seed, list(map(Member, shots)), "as a stream", untagged=chance(0.5))

    orders: list[Order] = ["in order", "reversed", "shuffled"]
    order = orders[random.integers(len(orders))]
    if order != "in order":
        shots = shots[::-1] if order == "reversed" else [shots[row] for row in random.permutation(size)]
    turns = np.zeros(size, int)
    if chance() and shots[0].photo.width != 2 * shots[0].photo.height:  # a panorama has no portrait form
        turns += random.integers(1, 4) if chance(0.5) else random.integers(2, size=size)
    flipped = random.permutation(size) < size // 5 * chance(_FLIPPED_CHANCE)
    members = [Member(*fields) for fields in zip(shots, turns.tolist(), flipped.tolist(), strict=True)]
    if source.strangers and chance():
        for number in random.choice(len(source.strangers), random.integers(1, size // 2 + 1), replace=False):
            members.insert(random.integers(len(members) + 1), Member(source.stranger(number)))
    reduced = chance() and shots[0].file is not None
    return Variation(source, seed, members, order, subset, reduced, mirrored=chance(), untagged=chance())
