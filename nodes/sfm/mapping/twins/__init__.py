"""Tell apart what looks alike: twin structures, and a scene and its mirror image."""
