"""A reconstruction together with the tools that every step of the mapper uses on it."""

from covimap.nodes.sfm.diagnostics.background_features import BackgroundFeatures
from covimap.nodes.sfm.diagnostics.diagnostics import Descriptors, Diagnostics, no_descriptors
from covimap.nodes.sfm.mapping.adjustment.adjuster import GlobalAdjuster
from covimap.nodes.sfm.mapping.background import Background
from covimap.nodes.sfm.mapping.calibration.rigs import Rigs
from covimap.nodes.sfm.mapping.calibration.shutters import Shutters
from covimap.nodes.sfm.mapping.containment import Containment
from covimap.nodes.sfm.mapping.georegistration.georegistration import Georegistration
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.checkpoint import duplicate
from covimap.nodes.sfm.scene.reconstruction import Reconstruction


class Workspace:
    def __init__(
        self, scene: Reconstruction, options: MappingOptions, descriptors: Descriptors = no_descriptors
    ) -> None:
        self.scene, self.options = scene, options
        self.diagnostics = Diagnostics(scene, options.loops, descriptors)
        self.background_features = BackgroundFeatures(self.diagnostics)
        self.containment = Containment(scene)
        self.background = Background(repeatable=options.repeatable)
        self.world = Georegistration(scene, options.positions)
        self.shutters = Shutters(scene)
        self.adjuster = GlobalAdjuster(scene, options, self.world, self.background, self.containment, self.shutters)
        self.rigs: Rigs = self.adjuster.rigs

    def duplicate(self) -> "Workspace":
        """Return one for another thread, with the same positions and ground control. It has no descriptors."""
        other = Workspace(duplicate(self.scene), self.options)
        other.world.learn_from(self.world)
        other.rigs.slots.update(self.rigs.slots)
        return other
