"""Matrices with a known pattern."""
