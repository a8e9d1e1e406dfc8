"""Write camera positions as GeoJSON (RFC 7946), which is always longitude and latitude on WGS 84.

Its third coordinate may only be a height over the ellipsoid, so any other height is left to the properties.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from covimap.nodes.stored.exports.placing import ExportPlace
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

Feature = dict[str, Any]
_LOOKING_DOWN = np.sin(np.radians(45))


def camera_features(
    model: ModelSnapshot, number: int, where: ExportPlace, aligned: list[PosedImage]
) -> Iterator[Feature]:
    """Yield a feature for each of the `aligned` images, which give `x`, `y` and `z`. `model` is not aligned."""
    own = {image.name: image for image in model.images}
    images = [own[image.name] for image in aligned]
    places = where.world.geodetic(np.array([image.centre for image in images])).tolist()
    rotation = where.world.enu_rotation
    for image, place, moved in zip(images, places, aligned, strict=True):
        _, down, forward = image.cam_from_world[:, :3] @ rotation.T
        # A camera that looks at the ground heads where the top of its picture lies.
        ahead = forward if abs(forward[2]) < _LOOKING_DOWN else np.sign(forward[2]) * down
        properties = {
            "name": image.name,
            "model": number,
            "height_m": round(place[2], 4),
            "heading_deg": round(float(np.degrees(np.arctan2(ahead[0], ahead[1]))), 2) % 360,
            "pitch_deg": round(float(np.degrees(np.arcsin(np.clip(forward[2], -1, 1)))), 2),
            "points": len(image.points),
            **dict(zip("xyz", moved.centre.round(4).tolist(), strict=True)),
            "height_is": where.height,
        }
        if image.time is not None:
            properties["time_s"] = image.time
        position = [round(place[1], 9), round(place[0], 9)]
        if where.datum == "ellipsoid":
            position.append(round(place[2], 4))
        yield {"type": "Feature", "geometry": {"type": "Point", "coordinates": position}, "properties": properties}


def write_geojson(features: list[Feature], path: Path) -> None:
    rows = ",\n".join(json.dumps(feature) for feature in features)
    path.write_text(f'{{"type": "FeatureCollection", "features": [\n{rows}\n]}}\n')
