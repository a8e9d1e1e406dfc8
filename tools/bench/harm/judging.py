"""Give the verdict the evidence of a reconstruction in memory, as `nodes.stored.submaps` does of a stored one."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.diagnostics.pairs import SampledMatches, sample_features
from covimap.nodes.sfm.diagnostics.submap import Described, Outsider, Submap
from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations
from covimap.nodes.sfm.mapping.calibration.groups import current_camera
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.tools.bench.replay import Collected


def submap_of(scene: Reconstruction, model: int, images: Collected) -> Submap:
    a, ids = scene.arrays, scene.images(model)
    points, features = np.sort(scene.points(ids)), np.concatenate([scene.observed(image) for image in ids])
    features = features[np.argsort(a.point[features], kind="stable")]
    start = np.append(np.searchsorted(a.point[features], points), len(features))
    rows = np.searchsorted(ids, a.image[features]).astype(np.int32)

    pairs = [(i, j) for i in ids.tolist() for j, _ in scene.edges(i) if j < i]
    sampled, counts = sample_features(scene, pairs)
    shown = np.where(a.point[sampled] >= 0, np.searchsorted(points, a.point[sampled]), -1).astype(np.int32)
    cameras, camera = np.unique(a.camera[ids], return_inverse=True)
    descriptors = [images.descriptors(image) for image in ids]
    described = [Described(a.xy[a.first[i] :][: len(d)], d) for i, d in zip(ids, descriptors, strict=True)]
    return Submap(
        model=model,
        ids=ids,
        photos=[images.photos[image] for image in ids],
        pose=a.pose[ids],
        keyframe=a.keyframe[ids],
        camera=camera,
        calibrations=[replace(scene.calibrations[c], camera=current_camera(scene, c)) for c in cameras],
        intrinsics=a.intrinsics[cameras],
        xyz=a.xyz[points],
        observations=TrackObservations(start, rows, a.xy[features], a.weight[features]),
        feature=features - a.first[a.image[features]],
        pairs=SampledMatches(np.searchsorted(ids, pairs), counts, a.xy[sampled], 1 / a.weight[sampled], shown),
        outsiders=_outsiders(scene, set(ids.tolist()), [photo.name for photo in images.photos]),
        described=described.__getitem__,
        fit_flipped=tuple(row for row, image in enumerate(ids.tolist()) if image in scene.fit_flipped),
        moving=np.array([len(scene.moving.get(image, ())) for image in ids.tolist()]),
    )


def _outsiders(scene: Reconstruction, members: set[int], names: Sequence[str]) -> list[Outsider]:
    found = []
    for image in scene.pairs.keys() - members:
        used = [(scene.inlier_count(image, other), False) for other in scene.pairs[image] if other in members]
        withheld = [(len(rows), True) for other, rows in scene.withheld.get(image, {}).items() if other in members]
        if used or withheld:
            flipped = image in scene.fit_flipped
            found.append(Outsider.of(names[image], *max(used + withheld), scene.pending.get(image, ""), flipped))
    return found
