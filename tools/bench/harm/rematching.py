"""Match a variation's pairs again, and keep the results with its set for later runs."""

from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.rematching.pairs import link
from covimap.protocol.features import take
from covimap.protocol.messages import NO_PAIR, FeatureKind, Keypoints
from covimap.tools.bench.harm.variations import Variation
from covimap.tools.bench.replay import Collected


def rematch_pair(
    variation: Variation, images: Collected, pair: tuple[int, int], kind: FeatureKind
) -> tuple[Keypoints, Keypoints]:
    """Return the matched keypoints of each image, as the variation has edited it."""

    def matched() -> tuple[Keypoints, Keypoints]:
        (first, second), options = (variation.features(image, kind) for image in pair), PairOptions()
        lenses = variation.photo(pair[0]).lens(), variation.photo(pair[1]).lens()
        enough = min(len(first.descriptors), len(second.descriptors)) >= options.min_inliers
        rows = link(first, second, options, lenses, "sift") if enough else NO_PAIR.matches
        return take(first.keypoints, rows[:, 0]), take(second.keypoints, rows[:, 1])

    first, second = variation.source.remembered((*(images.photos[image].name for image in pair), kind), matched)
    return variation.edited(pair[0], first), variation.edited(pair[1], second)
