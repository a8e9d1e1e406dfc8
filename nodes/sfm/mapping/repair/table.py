"""The repairs, in the order in which they are asked."""

from covimap.nodes.sfm.mapping.repair.disambiguation import Disambiguation
from covimap.nodes.sfm.mapping.repair.loops import LoopClosure
from covimap.nodes.sfm.mapping.repair.merging import ModelMerging
from covimap.nodes.sfm.mapping.repair.mirrors import MirrorExclusion
from covimap.nodes.sfm.mapping.repair.odd_photos import OddPhotoExclusion
from covimap.nodes.sfm.mapping.repair.reestimation import GlobalReestimation
from covimap.nodes.sfm.mapping.repair.repair import Repair
from covimap.nodes.sfm.mapping.repair.reversal import DepthReversal
from covimap.nodes.sfm.mapping.repair.turns import TurnOnTheSpot

REPAIRS: tuple[type[Repair], ...] = (
    LoopClosure,
    ModelMerging,
    MirrorExclusion,
    OddPhotoExclusion,
    Disambiguation,
    TurnOnTheSpot,
    DepthReversal,
    GlobalReestimation,
)
