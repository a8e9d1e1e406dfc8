"""Which models have matches with one another, although nothing could join them."""

from collections import deque

from covimap.nodes.mapping.map.scene import Scene


def note_contacts(scene: Scene) -> None:
    """Give each model the larger one that its pairs lead to, directly or through pending images."""
    members = {model: scene.images(model).tolist() for model in scene.models}
    order = sorted(members, key=lambda model: (-len(members[model]), model))
    for rank, model in enumerate(order):
        scene.update_model(model, touches=_first_reached(scene, members[model], set(order[:rank])) if rank else -1)


def _first_reached(scene: Scene, images: list[int], models: set[int]) -> int:
    reached, queue = set(images), deque(images)
    while queue:
        for other in scene.partners(queue.popleft()):
            if scene.model_of(other) in models:
                return scene.model_of(other)
            if other in scene.pending and other not in reached:
                reached.add(other)
                queue.append(other)
    return -1
