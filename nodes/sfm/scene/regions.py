"""Walk the graph of images: the region round some of them, and the shortest path between two."""

from collections import deque
from collections.abc import Callable, Iterable
from heapq import heappop, heappush

import numpy as np

from covimap.nodes.sfm.scene.graph import ids

Edges = Callable[[int], Iterable[tuple[int, int]]]  # an image's neighbours, each with its matches or shared points


def region_around(seeds: Iterable[int], edges: Edges, size: int) -> np.ndarray:
    """Return the `size` images nearest to the seeds, sorted. An edge is as long as its pose error, 1 / sqrt(count)."""
    region, queue = set[int](), [(0.0, int(image)) for image in sorted(seeds)]
    while queue and len(region) < size:
        distance, nearest = heappop(queue)
        if nearest not in region:
            region.add(nearest)
            for other, count in edges(nearest):
                if other not in region:
                    heappush(queue, (distance + count**-0.5, other))
    return ids(sorted(region))


def shortest_path(start: int, end: int, neighbours: Callable[[int], Iterable[int]]) -> list[int]:
    """Return the fewest images that lead from `end` back to `start`, or none if there is no such path."""
    previous, queue = {start: start}, deque([start])
    while queue and end not in previous:
        for other in neighbours(image := queue.popleft()):
            if other not in previous:
                previous[other] = image
                queue.append(other)
    path = [end] if end in previous else []
    while path and path[-1] != start:
        path.append(previous[path[-1]])
    return path
