import numpy as np

from covimap.nodes.sfm.matching import descriptors
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.protocol.messages import Features, Keypoints
from covimap.tools.synthetic.paths import orbit, street
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, seen
from tests.scenes import WALL, collect


def test_verification_drops_misplaced_features_and_unrelated_images():
    images = collect(street(30, 1.5), WALL)
    first, second, far = (images.features[n] for n in (0, 1, 29))
    kept = len(match_pair(first, second, PairOptions()).matches)
    assert 0.7 < kept / len(descriptors.match(first.descriptors, second.descriptors, 0.8)[0]) < 0.9
    assert len(match_pair(first, far, PairOptions()).matches) == 0


def with_rivals(count, placed):
    """Two views of 600 points. The first `count` have a rival that is nearly as alike, and may be misplaced."""
    random, xyz = np.random.default_rng(0), cloud(600, (0, 180), (1, 4))
    a, b = (seen(xyz, pose, PINHOLE, 0.1).astype(np.float32) for pose in orbit(2, 10, 3, degrees=20))
    own = random.integers(30, 200, (600, 128))
    signs = random.choice([-1, 1], (2, 600, 128))
    others = np.concatenate([own + 17 * signs[0], (own + 20 * signs[1])[:count]])
    if not placed:
        b[:count] = random.permutation(b[:count])
    b = np.concatenate([b, random.uniform(b.min(axis=0), b.max(axis=0), (count, 2))], dtype=np.float32)
    return [
        Features(Keypoints(xy, np.ones(len(xy), np.float32), np.zeros((len(xy), 3), np.uint8)), rows.astype(np.uint8))
        for xy, rows in ((a, own), (b, others))
    ]


def test_doubtful_matches_are_kept_on_their_epipolar_lines_alone():
    def kept(sides, **options):
        return len(match_pair(*sides, PairOptions(**options)).matches)

    assert kept(with_rivals(300, True)) == 300
    assert kept(with_rivals(300, True), guided_ratio=0.9) == 600
    assert 300 <= kept(with_rivals(300, False), guided_ratio=0.9) < 310
    assert kept(with_rivals(590, True), guided_ratio=0.9) == 0
