"""Lens models: one a file, behind the functions of `projection`."""
