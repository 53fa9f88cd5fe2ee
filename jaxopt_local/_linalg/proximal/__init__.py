"""Proximal maps that take more than a formula."""
