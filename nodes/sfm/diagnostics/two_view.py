"""Find the images whose two-view residuals suggest that adjustment has stopped in a wrong minimum."""

import numpy as np

from covimap.nodes.sfm.diagnostics.diagnostics import Diagnostics
from covimap.nodes.sfm.diagnostics.local_pairs import LocalPairs
from covimap.nodes.sfm.diagnostics.options import FIT
from covimap.nodes.sfm.diagnostics.pairs import SAMPLED
from covimap.nodes.sfm.geometry.estimators.epipolar_fit import median_errors


def suspicion(diagnostics: Diagnostics, images: np.ndarray) -> np.ndarray:
    """Return, for each of these images of one model, a figure that is over 1 if its pairs speak against its pose.

    They do if they fit their own epipolar geometry far better than the poses, or if their points miss their matches.
    """
    scene = diagnostics.scene
    pairs = [pair for pair in LocalPairs(diagnostics).of(images) if scene.inlier_count(*pair) >= SAMPLED]
    found, weights = diagnostics.residuals(pairs), np.array([scene.inlier_count(*pair) for pair in pairs])
    essential = np.cross(np.eye(3), found.baseline[:, None, :])  # of rays in the world's frame
    given, own = median_errors(essential, found.rays[:, 0], found.rays[:, 1])
    excess = np.log((given + 1e-5) / (own + 1e-5))  # a hundredth of a pixel, so that exact copies show none
    tested = np.maximum(np.count_nonzero(np.isfinite(found.transfer), axis=1), SAMPLED / 3)
    missed = np.count_nonzero(found.transfer > FIT.max_epipolar_error, axis=1) / tested

    def by_image(values: np.ndarray) -> np.ndarray:
        return np.bincount(np.array(pairs, int).ravel(), np.repeat(weights * values, 2), images.max() + 1)[images]

    signs = np.clip(excess / np.log(FIT.suspect_error_ratio), 0, 2), missed / FIT.suspect_missed_share
    return np.maximum(*map(by_image, signs)) / np.maximum(by_image(np.ones(len(pairs))), 1)
