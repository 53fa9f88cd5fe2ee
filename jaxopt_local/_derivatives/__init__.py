"""Derivatives of a function of a flat vector, by autodiff or by differences."""
