"""One model as the page needs it. Vectors are in the model's own frame."""

from typing import Any

import numpy as np

from covimap.nodes.stored.status.coverage import Coverage, SharedPoints, coverage, weak_images
from covimap.nodes.viewer import drawing
from covimap.nodes.viewer.drawing import Layer
from covimap.protocol.quality import Judgement
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

Json = dict[str, Any]
_UNSEEN_SHARE = 1e-4  # of the model's radius: a smaller move is not worth sending
_MAX_NEIGHBOURS = 12


def _flat(xyz: np.ndarray) -> list[float]:
    return np.ravel(xyz).tolist()


def _weak_links(found: Coverage, judgement: Judgement | None) -> list[SharedPoints]:
    links, held = {frozenset((link.first, link.second)): link for link in found.weak_links}, set(found.images.tolist())
    for link in judgement.links if judgement else []:
        if link.weak and (ends := frozenset((link.first, link.second))) <= held:
            points = next((each.points for each in found.neighbours(link.first) if each.second == link.second), 0)
            links[ends] = SharedPoints(link.first, link.second, points)
    return sorted(links.values(), key=lambda link: link.points)


class ModelScene:
    """A model's layers. One that looks like an `earlier` one is reused, so that no browser fetches it again."""

    def __init__(
        self,
        model: ModelSnapshot,
        loops: list[tuple[int, int]],
        judgement: Judgement | None,
        max_points: int,
        earlier: dict[str, Layer],
    ) -> None:
        self._model, self._coverage, self._framing = model, coverage(model), drawing.frame(model)
        self._images = {image.id: image for image in model.images if image.id is not None}
        self._weak, self._links = weak_images(self._coverage, judgement), _weak_links(self._coverage, judgement)
        size, tolerance = self._framing.camera_size, _UNSEEN_SHARE * self._framing.radius
        layers = drawing.point_layers(model, self._coverage.viewpoints, max_points)
        layers |= drawing.camera_layers(model, loops, size)
        layers |= drawing.advice_layers(self._images, list(self._weak), self._links, self._coverage.edges, size)
        self.layers = {
            name: earlier[name] if name in earlier and layer.looks_like(earlier[name], tolerance) else layer
            for name, layer in layers.items()
        }

    def _named(self, image: int) -> Json:
        return {"id": image, "name": self._images[image].name}

    def describe(self) -> Json:
        framing, images, size = self._framing, self._images, self._framing.camera_size
        layers = [{"name": name, "kind": layer.kind, "digest": layer.digest} for name, layer in self.layers.items()]
        return {
            "id": self._model.id,
            "layers": layers,
            "upright": framing.upright.tolist(),
            "sample": _flat(framing.sample),
            "looking": _flat(framing.looking),
            "radius": framing.radius,
            "camera_size": size,
            "world": self._model.world,
            "cameras": [
                self._named(number) | {"middle": _flat(image.centre + size / 2 * image.cam_from_world[2, :3])}
                for number, image in images.items()
            ],
            "edges": [
                self._named(edge.image)
                | {"way": edge.way, "tip": _flat(drawing.arrow(images[edge.image].centre, edge.direction, size)[0, 1])}
                for edge in self._coverage.edges
            ],
            "weak": [self._named(image) | {"reason": reason} for image, reason in self._weak.items()],
            "weak_links": [
                {"ends": [self._named(link.first), self._named(link.second)], "points": link.points}
                for link in self._links
            ],
        }

    def select(self, number: int) -> Json | None:
        """Describe an image with its points, and the neighbours that share the most of them."""
        if number not in self._images:
            return None
        image, size, world = self._images[number], self._framing.camera_size, self._model.world
        links = self._coverage.neighbours(number)
        nearest = [self._images[link.second] for link in links[:_MAX_NEIGHBOURS]]
        ties = np.array([[image.centre, other.centre] for other in nearest])
        return self._named(number) | {
            "model": self._model.id,
            "stream": image.stream,
            "geodetic": _flat(world.geodetic(image.centre)) if world else None,
            "weak": self._weak.get(number, ""),
            "way": next((edge.way for edge in self._coverage.edges if edge.image == number), ""),
            "points": _flat(self._model.xyz[image.points]),
            "outline": _flat(drawing.frusta([image], size)),
            "neighbour_count": len(links),
            "neighbours": [self._neighbour(image, link) for link in links[:_MAX_NEIGHBOURS]],
            "neighbour_lines": _flat(np.concatenate([drawing.frusta(nearest, size), ties])) if nearest else [],
        }

    def _neighbour(self, image: PosedImage, link: SharedPoints) -> Json:
        world, distance = self._model.world, float(np.linalg.norm(self._images[link.second].centre - image.centre))
        metres = distance * world.metres_per_unit if world else None
        return self._named(link.second) | {"points": link.points, "metres": metres}
