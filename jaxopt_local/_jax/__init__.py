"""Helpers for JAX: control flow, pytrees and traced programs."""
