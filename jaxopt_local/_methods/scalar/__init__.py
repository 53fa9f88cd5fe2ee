"""Roots and minima of a function of one variable."""
