"""The public names for search."""

__all__: list[str] = []
