"""Global descriptors and each image's nearest neighbours."""
