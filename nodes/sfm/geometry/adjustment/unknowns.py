"""Where each free parameter of a problem stands in the reduced camera system."""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH
from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import FIXED, ParameterBlock
from covimap.nodes.sfm.geometry.cameras.layout import READOUT

_SPARE = WIDTH - 6  # places in a pose's node


def arrange_compactly(blocks: list[ParameterBlock], direct: int) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Arrange as `arrange` does, but put two intrinsics that only one image has into the node of its pose.

    With a lens for each photo, that leaves a quarter of the blocks. The first `direct` images have such a node. Also
    return those parameters (direct, 2), or -1.
    """
    lenses, beside = blocks[1], np.full((direct, _SPARE), -1)
    owner, camera = lenses.owner, lenses.row[:direct]
    alone = np.flatnonzero(np.bincount(lenses.row)[camera] == 1)
    if not len(alone):
        return *arrange(blocks), beside
    own = owner == np.arange(len(owner))[:, None]
    row, param = np.nonzero((owner != FIXED) & ~own)
    own[owner[row, param], param] = own[:, READOUT] = False
    rank = np.cumsum(own[camera[alone]], axis=1) - 1
    row, param = np.nonzero(own[camera[alone]] & (rank < _SPARE))
    image, place, owner = alone[row], rank[row, param], owner.copy()
    beside[image, place], owner[camera[image], param] = param, FIXED
    width, index = arrange([blocks[0], replace(lenses, owner=owner), *blocks[2:]])
    index[1][camera[image], param] = WIDTH * image + 6 + place
    width[:direct] += np.count_nonzero(beside >= 0, axis=1)
    return width, index, beside


def arrange(blocks: list[ParameterBlock]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the width of each node, and for each block the index (rows, k) of its parameters, or -1 if fixed.

    An index is a node times `WIDTH`, plus a place in it. Each row's own parameters fill nodes of their own, in order.
    """
    width, index = np.zeros(sum(block.owner.size for block in blocks) + 1, np.int64), []
    for block in blocks:
        index.append(_fill_nodes(block.owner, width, int(np.count_nonzero(width))))
    return width[: np.count_nonzero(width)], index


@kernel
def _fill_nodes(owner: np.ndarray, width: np.ndarray, node: int) -> np.ndarray:
    """Return one block's index, and count its unknowns in `width` from this `node` on."""
    (rows, params), index = owner.shape, np.full(owner.shape, -1)
    for row in range(rows):
        for param in range(params):
            if owner[row, param] == row:
                node += width[node] == WIDTH
                index[row, param] = WIDTH * node + width[node]
                width[node] += 1
        node += width[node] > 0
    for row in range(rows):
        for param in range(params):
            if owner[row, param] != FIXED:
                index[row, param] = index[owner[row, param], param]
    return index


@kernel
def image_nodes(index: np.ndarray, column: np.ndarray, first_node: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes (images, k) that each image depends on, and the column (images, k, WIDTH) of each place in them.

    `index` (images, k) and `column` (k,) describe each image's parameters. Nodes before `first_node` are left out, and
    -1 pads both results.
    """
    images, params = index.shape
    nodes, columns = np.full((images, params), -1), np.full((images, params, WIDTH), -1, np.int16)
    for image in range(images):
        for param in range(params):
            node, part = index[image, param] // WIDTH, 0
            if node >= first_node:
                while nodes[image, part] >= 0 and nodes[image, part] != node:
                    part += 1
                nodes[image, part], columns[image, part, index[image, param] % WIDTH] = node, column[param]
    return nodes, columns
