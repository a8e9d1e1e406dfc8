"""Choose the pairs of a second try. A plan follows from what is stored, so a restart goes on where it stopped."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from covimap.nodes.sfm.common.crowds import is_crowd
from covimap.protocol.messages import FeatureKind
from covimap.protocol.tables import Obstacle, RematchedPair, ViewGraphNode


class Pass(NamedTuple):
    """Each leftover's `width` likeliest partners are tried with features of one kind, and so are the weak links."""

    kind: FeatureKind
    width: int


# From cheap to dear. The mapper has its say after each wave that finds something, which often makes the rest needless.
# The gaps of a stream go first: a likeness may be that of a twin, and the next frame is not.
PASSES = (Pass("first", 8), *(Pass(kind, width) for kind in ("faint", "learned") for width in (0, 2, 4)))

# Bounds on the work, which were chosen and not fitted.
MAX_TRIES = 16  # that one image seeks with one kind, over the map's whole life
_MODEL_SHARE = 3  # a model of any size gets the tries of so many single images
_SUPPORTERS = 2  # images of a model that are matched with the end of a new link, to give its features points
# Pairs between images with no verified match are guesses, and in a crowd fewer than one in a hundred passes. So the map
# may fail at only so many of each kind, and at so many more for each of its images. The user has asked for a network.
_FAILED_GUESSES: dict[FeatureKind, tuple[float, float]] = {"first": (64, 1 / 4), "faint": (24, 1 / 16)}
# Light and viewpoint keep strangers' photos apart, not a lack of contrast. In Internet collections, low-contrast
# features cost a third of the time and pose hardly a photo more. A smaller map than this can afford them.
_LARGE_CROWD = 32  # photos with a pose
_RANK_OFFSET = 2  # of reciprocal rank fusion: two middling ranks outweigh one first

Pair = tuple[int, int]  # the later image first
Ranking = Mapping[int, Sequence[int]]  # by image, other images, the likeliest first


class Try(NamedTuple):
    """It is charged to the `seeker`. One that is not `sought` supports a link that was."""

    seeker: int
    other: int
    sought: bool = True

    @property
    def pair(self) -> tuple[int, int]:
        return max(self.seeker, self.other), min(self.seeker, self.other)


class Matches(Protocol):
    """What matching knows of an image. A removed one has an empty view."""

    def view(self, image: int) -> ViewGraphNode: ...

    def inlier_counts(self, image: int) -> Mapping[int, int]:
        """The number of verified matches with each."""

    def tries(self, image: int) -> Sequence[RematchedPair]: ...


@dataclass(frozen=True)
class Standing:
    """The map at one moment. `models` holds the images that may take part, with -1 for one without a pose.

    `weak_links` are pairs that should hold and hardly do, whichever models they are in.
    No feature can give parallax to the `unmoved` ones, or make the `barred` pairs true.
    """

    models: Mapping[int, int]
    unmoved: frozenset[int] = frozenset()
    weak_links: frozenset[tuple[int, int]] = frozenset()
    barred: frozenset[tuple[int, int]] = frozenset()
    is_large_crowd: bool = False
    asked: frozenset[tuple[int, int]] = frozenset()  # the weak links that the user named, which no budget limits
    changed: frozenset[int] | None = None  # if given, only the leftovers that hold one of these images count

    @classmethod
    def of(
        cls,
        images: Mapping[int, tuple[int, Obstacle]],
        cameras: Iterable[tuple[int, str]],
        barred: Iterable[Pair],
        weak_links: Iterable[Pair] = (),
        fit_flipped: Iterable[int] = (),
    ) -> "Standing":
        """`images` gives each one's model, and what is in the way of its pose.

        `cameras` holds the camera and its group's name for each photo that has a pose. A photo that has none and
        is among those that `fit_flipped` takes no part, since a harder search would find only its symmetric details.
        """
        unfit = {image for image, (_, obstacle) in images.items() if obstacle in ("mirrored", "impossible_lens")}
        unfit.update(image for image in fit_flipped if images[image][0] < 0)
        models = {image: model for image, (model, _) in images.items() if image not in unfit}
        unmoved = frozenset(image for image, (_, obstacle) in images.items() if obstacle == "no_parallax")
        posed = sum(model >= 0 for model in models.values())
        is_large_crowd = posed >= _LARGE_CROWD and is_crowd(cameras, posed)
        return cls(models, unmoved, frozenset(weak_links), frozenset(barred), is_large_crowd)

    @cached_property
    def leftovers(self) -> list[list[int]]:
        """Each model but the largest, and each image without a pose."""
        members = defaultdict(list)
        for image, model in sorted(self.models.items()):
            members[model].append(image)
        singles = [[image] for image in members.pop(-1, []) if members or image not in self.unmoved]
        found = sorted(members.values(), key=len, reverse=True)[1:] + singles
        return [images for images in found if self.changed is None or not self.changed.isdisjoint(images)]

    def since(self, earlier: "Standing", known: Matches) -> "Standing":
        """Leave out the leftovers for which nothing has changed since every pass was run on an `earlier` standing.

        An image counts if it is new among the leftovers, or if it or one that it resembles has a new pose.
        """
        moved = {image for image, _ in self.models.items() - earlier.models.items()}
        posed = [image for image in moved if self.models[image] >= 0]
        around = (other for image in posed for other in (*known.view(image).neighbours, *known.inlier_counts(image)))
        return replace(self, changed=frozenset(moved.union(around, self.seekers - earlier.seekers)))

    @cached_property
    def seekers(self) -> set[int]:
        return {image for images in self.leftovers for image in images} | {
            first for first, second in self.weak_links if self.apart(first, second)
        }

    def apart(self, image: int, other: int) -> bool:
        pair = Try(image, other).pair
        if image == other or image not in self.models or other not in self.models or pair in self.barred:
            return False
        if self.models[image] == self.models[other] == -1:
            return self.unmoved.isdisjoint(pair)
        return self.models[image] != self.models[other] or pair in self.weak_links


class Planner:
    def __init__(self, known: Matches, standing: Standing) -> None:
        self._known = known
        self._standing = standing

    def seek(self, wave: Pass, rankings: Sequence[Ranking]) -> list[Try]:
        """The likeliest pairs that lead out of each leftover. Those that were tried keep their places, unfilled."""
        tries = [Try(*link) for link in sorted(self._standing.weak_links) if self._standing.apart(*link)]
        guesses: dict[Try, float] = {}
        is_futile = wave.kind == "faint" and self._standing.is_large_crowd
        for images in self._standing.leftovers if wave.width and not is_futile else ():
            scores = {found: score for image in images for found, score in self._scores(image, wave.kind, rankings)}
            chosen: list[Try] = []
            taken: Counter[int] = Counter()
            for candidate in sorted(scores, key=lambda found: (-scores[found], found)):
                if len(chosen) < _MODEL_SHARE * wave.width and taken[candidate.seeker] < wave.width:
                    taken[candidate.seeker] += 1
                    chosen.append(candidate)
            tries += chosen
            guesses |= {one: scores[one] for one in chosen if one.other not in self._known.inlier_counts(one.seeker)}
        tries = list(self._affordable(tries, wave.kind))
        likeliest = sorted((one for one in tries if one in guesses), key=lambda one: -guesses[one])
        dropped = set(likeliest[self._guesses_left(wave.kind) :] if likeliest else ())
        return [one for one in tries if one not in dropped or one.pair in self._standing.weak_links]

    def _guesses_left(self, kind: FeatureKind) -> int:
        """Return how many more pairs without a verified match may be tried."""
        images, weak_links = self._standing.models, self._standing.weak_links
        if kind not in _FAILED_GUESSES:
            return MAX_TRIES * len(images)
        failed = (
            Try(image, done.other)
            for image in images
            for done in self._done(image, kind)
            if done.sought and not done.matches
        )
        least, for_each = _FAILED_GUESSES[kind]
        return max(int(least + for_each * len(images)) - sum(one.pair not in weak_links for one in failed), 0)

    def support(self, kind: FeatureKind) -> list[Try]:
        """A link joins nothing unless its features have points. So each end also meets the other's best partners."""
        standing, tries = self._standing, []
        for seeker in sorted(standing.seekers):
            linked: set[int] = set()  # models; the strongest link to each is enough
            for done in sorted(self._done(seeker, kind), key=lambda done: (-done.matches, done.other)):
                joins = standing.models.get(done.other, -1) != standing.models[seeker]
                if not (done.matches and done.sought and joins and standing.apart(seeker, done.other)):
                    continue
                if standing.models[done.other] not in linked:
                    linked.add(standing.models[done.other])
                    for end, across in ((done.other, seeker), (seeker, done.other)):
                        supporters = self._supporters(end, across)
                        tries += [Try(end, supporter, sought=False) for supporter in supporters]
                        tries += [Try(across, supporter, sought=False) for supporter in supporters[:1]]
        return list(self._affordable(tries, kind))

    def _supporters(self, image: int, across: int) -> list[int]:
        """In the image's model. The members of its cluster would give little parallax."""
        known, models = self._known, self._standing.models
        if models[image] < 0:
            return []
        counts, cluster = known.inlier_counts(image), known.view(image).representative
        same = (other for other in counts if other != across and models.get(other) == models[image])
        ranked = sorted(same, key=lambda other: (known.view(other).representative == cluster, -counts[other], other))
        return ranked[:_SUPPORTERS]

    def _scores(self, image: int, kind: FeatureKind, rankings: Sequence[Ranking]) -> Iterator[tuple[Try, float]]:
        """Ranks count the images of the same model too, so that those at its edge come first."""
        view, counts = self._known.view(image), self._known.inlier_counts(image)
        contacts = sorted((o for o in counts if self._standing.apart(image, o)), key=lambda o: (-counts[o], o))
        scores: dict[int, float] = defaultdict(float)
        for ranked in (contacts, view.neighbours, *(ranking.get(image, ()) for ranking in rankings)):
            for rank, other in enumerate(ranked):
                scores[other] += 1 / (rank + _RANK_OFFSET)
        for other, score in scores.items():
            failed_before = kind == "first" and other in view.tried and other not in counts
            if self._standing.apart(image, other) and (not failed_before or self._was_done(image, other, kind)):
                yield Try(image, other), score

    def _done(self, image: int, kind: FeatureKind) -> list[RematchedPair]:
        return [done for done in self._known.tries(image) if done.kind == kind]

    def _was_done(self, image: int, other: int, kind: FeatureKind) -> bool:
        return any(done.other == b for a, b in ((image, other), (other, image)) for done in self._done(a, kind))

    def _affordable(self, tries: Iterable[Try], kind: FeatureKind) -> Iterator[Try]:
        seen, planned = set(self._standing.barred), Counter[int]()
        for one in tries:
            if one.pair in seen or self._was_done(one.seeker, one.other, kind):
                continue
            spent = planned[one.seeker] + len(self._done(one.seeker, kind))
            if spent < MAX_TRIES or one.pair in self._standing.asked:
                seen.add(one.pair)
                planned[one.seeker] += 1
                yield one
