"""The public names for fitting."""

__all__: list[str] = []
