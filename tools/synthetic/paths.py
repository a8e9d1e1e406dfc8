"""Camera paths, as `cam_from_world` poses (n, 3, 4). The world's y axis points down."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation


def look_at(centre: np.ndarray, target: np.ndarray) -> np.ndarray:
    forward = (target - centre) / np.linalg.norm(target - centre)
    right = np.cross([0.0, 1.0, 0.0], forward)
    right /= np.linalg.norm(right)
    rotation = np.array([right, np.cross(forward, right), forward])
    return np.column_stack([rotation, -rotation @ centre])


def orbit(count: int, radius: float, height: float, degrees: float = 360.0, start_deg: float = 0.0) -> np.ndarray:
    """Return poses round the origin, looking in. The path wobbles, since a perfect circle cannot calibrate a camera."""
    poses = []
    for angle in np.radians(start_deg + degrees * np.arange(count) / count):
        distance, up = radius * (1 + 0.12 * np.sin(3 * angle)), height * (1 + 0.3 * np.cos(2 * angle))
        target = 0.12 * radius * np.array([np.sin(5 * angle), -0.5, np.cos(4 * angle)])
        poses.append(look_at(np.array([distance * np.sin(angle), -up, -distance * np.cos(angle)]), target))
    return np.array(poses)


def circuit(count: int, step: float, laps: float = 1.05) -> np.ndarray:
    """Return the poses of a drive round a ring, looking ahead, that ends past its start."""
    angles = 2 * np.pi * laps * np.arange(count + 1) / count
    radius = count * step / (2 * np.pi * laps)
    centres = radius * np.column_stack([np.cos(angles), np.zeros(count + 1), np.sin(angles)])
    return np.array([look_at(centres[n], centres[n + 1]) for n in range(count)])


def street(count: int, step: float) -> np.ndarray:
    """Return the poses of a walk along the x axis, facing a row of houses at positive z."""
    x = step * np.arange(count)
    centres = np.column_stack([x, 0.3 * np.sin(x / 3), 0.5 * np.cos(x / 4)])
    return np.array([look_at(c, c + np.array([2 * np.sin(c[0] / 5), np.cos(c[0] / 2), 10])) for c in centres])


def survey(count: int, step: float, width: int = 40) -> np.ndarray:
    """Return rows of `width` views, back and forth, of a wall at positive z. Each row overlaps the one before."""
    row, column = np.divmod(np.arange(count), width)
    x, y = step * np.where(row % 2, width - 1 - column, column), 2 * step * row
    centres = np.column_stack([x, y, np.sin(x + y)])
    return np.array([look_at(c, c + np.array([2 * np.sin(c[0] / 5), np.cos(c[0] / 2), 10])) for c in centres])


def read_trajectory(path: Path) -> dict[str, np.ndarray]:
    """Read `cam_from_world` poses by name, from rows of `name tx ty tz qx qy qz qw` that are world from camera."""
    poses = {}
    for line in path.read_text().splitlines():
        if line.strip() and not line.startswith("#"):
            name, *numbers = line.split()
            values = np.array(numbers, float)
            rotation = Rotation.from_quat(values[3:7]).as_matrix().T
            poses[name] = np.column_stack([rotation, -rotation @ values[:3]])
    return poses
