"""Tracing the user's functions, and the cache of compiled programs."""
