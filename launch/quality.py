"""Presets that trade time for accuracy. A launch file's own values win over them."""

from enum import StrEnum
from typing import Any


class Quality(StrEnum):
    FAST = "fast"
    DEFAULT = "default"
    BEST = "best"


PRESETS: dict[Quality, dict[str, Any]] = {
    Quality.FAST: {
        "extraction": {"max_features": 2048, "megapixels": 1.0, "frame_features": 800, "frame_megapixels": 0.3},
        "matching": {"selection": {"rounds": 3}},
        "mapping": {"adjustment": {"window_iterations": 3, "points_per_image": 300, "final_points_per_image": 1000}},
    },
    Quality.DEFAULT: {},
    Quality.BEST: {
        "extraction": {"max_features": 10240, "megapixels": 6.4, "frame_features": 3000, "frame_megapixels": 1.4},
        "tracking": {"describe_lost_share": 0.3, "describe_motion": 0.1, "describe_parallax": 0.015},
        "matching": {"pairs": {"guided_ratio": 0.92}},
        "mapping": {"adjustment": {"final_points_per_image": 8000}, "keyframes": {"min_keyframes": 100}},
    },
}


def with_preset(table: dict[str, Any], preset: dict[str, Any]) -> dict[str, Any]:
    """Return a launch file's table, with the preset's values for the keys that it leaves out."""
    nested = {key: with_preset(value, preset.get(key, {})) for key, value in table.items() if isinstance(value, dict)}
    return preset | table | nested
