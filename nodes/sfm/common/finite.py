"""Keep numbers that are not finite out of the map."""

import numpy as np


def require_finite(*numbers: np.ndarray) -> None:
    """Raise before a result that is not finite gets into the map, from where it would spread."""
    if not all(np.isfinite(values).all() for values in numbers):
        raise FloatingPointError("the result has numbers that are not finite")
