"""Where each free parameter of a problem stands in the cameras' linear system."""

from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS


class Unknowns(NamedTuple):
    """Moving image i is node i. The terms that a camera owns follow, in nodes of at most `WIDTH`. -1 means none."""

    width: np.ndarray  # by node
    node: np.ndarray  # by parameter, as `Residuals` numbers them
    place: np.ndarray  # by parameter, within its node
    intrinsic_nodes: np.ndarray  # (cameras, TERMS): those that a lens depends on, first in its row
    intrinsic_params: np.ndarray  # (cameras, TERMS, WIDTH): the term of that lens at each place of each of those


@kernel
def arrange(images: int, moving: int, owner: np.ndarray) -> Unknowns:
    cameras, first = len(owner), 6 * images
    width = np.zeros(moving + cameras * NUM_PARAMS, np.int64)
    node, place = np.full(first + cameras * NUM_PARAMS, -1), np.zeros(first + cameras * NUM_PARAMS, np.int64)
    for parameter in range(6 * moving):
        node[parameter], place[parameter], width[parameter // 6] = parameter // 6, parameter % 6, 6
    count = moving
    for camera in range(cameras):
        for param in range(NUM_PARAMS):
            if owner[camera, param] == camera:
                count += width[count] == WIDTH
                node[first + NUM_PARAMS * camera + param], place[first + NUM_PARAMS * camera + param] = (
                    count,
                    width[count],
                )
                width[count] += 1
        count += width[count] > 0

    intrinsic_nodes, intrinsic_params = np.full((cameras, NUM_PARAMS), -1), np.full((cameras, NUM_PARAMS, WIDTH), -1)
    for camera in range(cameras):
        for param in range(NUM_PARAMS):
            if owner[camera, param] != FIXED:
                own, owned = first + NUM_PARAMS * camera + param, first + NUM_PARAMS * owner[camera, param] + param
                node[own], place[own], part = node[owned], place[owned], 0
                while intrinsic_nodes[camera, part] >= 0 and intrinsic_nodes[camera, part] != node[own]:
                    part += 1
                intrinsic_nodes[camera, part], intrinsic_params[camera, part, place[own]] = node[own], param
    return Unknowns(width[:count], node, place, intrinsic_nodes, intrinsic_params)
