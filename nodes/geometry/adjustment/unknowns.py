"""Where each free parameter of a problem stands in the cameras' linear system."""

from typing import NamedTuple

import numpy as np

from covimap.nodes.common.compilation.jit import kernel
from covimap.nodes.geometry.adjustment.blocks import WIDTH
from covimap.nodes.geometry.adjustment.problem import FIXED
from covimap.nodes.geometry.cameras.layout import TERMS


class Unknowns(NamedTuple):
    """Moving image i is node i. The terms that a camera owns follow, in nodes of at most `WIDTH`. -1 means none."""

    width: np.ndarray  # by node
    node: np.ndarray  # by parameter, as `Residuals` numbers them
    place: np.ndarray  # by parameter, within its node
    lens_nodes: np.ndarray  # (cameras, TERMS): those that a lens depends on, first in its row
    lens_terms: np.ndarray  # (cameras, TERMS, WIDTH): the term of that lens at each place of each of those


@kernel
def arrange(images: int, moving: int, owner: np.ndarray) -> Unknowns:
    cameras, first = len(owner), 6 * images
    width = np.zeros(moving + cameras * TERMS, np.int64)
    node, place = np.full(first + cameras * TERMS, -1), np.zeros(first + cameras * TERMS, np.int64)
    for parameter in range(6 * moving):
        node[parameter], place[parameter], width[parameter // 6] = parameter // 6, parameter % 6, 6
    count = moving
    for camera in range(cameras):
        for term in range(TERMS):
            if owner[camera, term] == camera:
                count += width[count] == WIDTH
                node[first + TERMS * camera + term], place[first + TERMS * camera + term] = count, width[count]
                width[count] += 1
        count += width[count] > 0

    lens_nodes, lens_terms = np.full((cameras, TERMS), -1), np.full((cameras, TERMS, WIDTH), -1)
    for camera in range(cameras):
        for term in range(TERMS):
            if owner[camera, term] != FIXED:
                own, owned = first + TERMS * camera + term, first + TERMS * owner[camera, term] + term
                node[own], place[own], part = node[owned], place[owned], 0
                while lens_nodes[camera, part] >= 0 and lens_nodes[camera, part] != node[own]:
                    part += 1
                lens_nodes[camera, part], lens_terms[camera, part, place[own]] = node[own], term
    return Unknowns(width[:count], node, place, lens_nodes, lens_terms)
