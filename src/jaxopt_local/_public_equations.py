"""The public names for equations."""

__all__: list[str] = []
