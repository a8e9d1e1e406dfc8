"""Find the models that have matches with one another but could not be merged."""

from collections import deque
from collections.abc import Collection, Iterable

from covimap.nodes.sfm.scene.reconstruction import Reconstruction


def find_contacts(scene: Reconstruction, models: Collection[int]) -> None:
    """Record for each model the larger one that it matches, even through pending images, or that it duplicates.

    The `models` are all those of some connected components.
    """
    members = {model: scene.images(model).tolist() for model in models}
    order = [model for model in scene.largest_first() if model in models]
    for rank, model in enumerate(order):
        larger = set(order[:rank])
        touches = _first_reached(scene, members[model], larger) if rank else -1
        withheld = (scene.model_of(other) for image in members[model] for other in scene.withheld.get(image, ()))
        if touches >= 0 and scene.models[model].likeness == "ambiguous":
            scene.update_model(model, touches=touches)
        elif duplicated := larger.intersection(withheld):
            scene.update_model(model, touches=min(duplicated, key=order.index), likeness="conflicting")
        else:
            scene.update_model(model, touches=touches, likeness="")


def strongest_contact(scene: Reconstruction, images: Iterable[int]) -> int | None:
    """Return the one of these images that has the best pair with another model."""
    posed = (image for image in sorted(images) if image not in scene.pending)
    pairs = [(i, j) for i in posed for j in scene.pairs[i] if scene.model_of(j) not in (-1, scene.model_of(i))]
    return max(pairs, key=lambda pair: scene.inlier_count(*pair))[0] if pairs else None


def _first_reached(scene: Reconstruction, images: list[int], models: set[int]) -> int:
    reached, queue = set(images), deque(images)
    while queue:
        for other in scene.neighbours(queue.popleft()):
            if scene.model_of(other) in models:
                return scene.model_of(other)
            if other in scene.pending and other not in reached:
                reached.add(other)
                queue.append(other)
    return -1
