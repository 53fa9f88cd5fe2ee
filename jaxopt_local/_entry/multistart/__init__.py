"""One solver from many starts."""
