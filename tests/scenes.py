"""Small scenes of bare features, and what must hold of any map."""

import numpy as np

from covimap.tools.bench.replay import collect, launch, map_all, match_all, path_error
from covimap.tools.synthetic.features import Conditions

__all__ = ["collect", "launch", "path_error"]

WALL = Conditions(width=1000, height=750, focal_px=800, depths=(8, 14), max_turn_deg=35, landmarks_in_view=600)


def mapped(images, pauses=(), on_pause=lambda _: None, **mapping):
    settings = launch(mapping=mapping)
    mapper = map_all(images, match_all(images, settings), settings.mapping, pauses, on_pause)
    check_invariants(mapper.scene)
    return mapper


def check_invariants(scene):
    a, observations = scene.arrays, 0
    for point in np.flatnonzero(a.length > 0):
        track, feature = [], a.head[point]
        while feature >= 0:
            track.append(feature)
            feature = a.sibling[feature]
        images = a.image[track]
        assert len(track) == a.length[point] == len(set(images)) >= 2
        assert (a.point[track] == point).all()
        assert len(set(a.model[images])) == 1 and a.model[images[0]] >= 0
        assert (np.diff(a.keyframe[images].astype(int)) <= 0).all(), "keyframes come first"
        observations += len(track)
    assert observations == sum(len(scene.observed(image)) for image in scene.pairs.keys() - scene.unloaded)
    assert scene.unloaded.isdisjoint(scene.connected(scene.pairs.keys() - scene.unloaded))
    assert set(scene.models) == set(a.model[a.model >= 0])
    assert all(np.array_equal(scene.images(model), np.flatnonzero(a.model == model)) for model in scene.models)
    assert set(scene.pending) == {image for image in scene.pairs if a.model[image] < 0}
