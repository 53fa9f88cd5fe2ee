"""Solves that the user advances by hand, and may store."""
