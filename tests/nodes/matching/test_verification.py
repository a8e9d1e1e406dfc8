from covimap.nodes.matching import descriptors
from covimap.nodes.matching.options import PairOptions
from covimap.nodes.matching.verification import match_pair
from covimap.tools.synthetic.paths import street
from tests.scenes import WALL, collect


def test_verification_drops_misplaced_features_and_unrelated_images():
    images = collect(street(30, 1.5), WALL)
    first, second, far = (images.features[n] for n in (0, 1, 29))
    kept = len(match_pair(first, second, PairOptions()).matches)
    assert 0.7 < kept / len(descriptors.match(first.descriptors, second.descriptors, 0.8)) < 0.9
    assert len(match_pair(first, far, PairOptions()).matches) == 0
