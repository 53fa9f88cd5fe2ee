"""Matrices that are stored whole: written out for small systems, XLA's own otherwise."""
