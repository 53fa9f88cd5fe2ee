"""The derivative-free methods, by name."""

from collections.abc import Callable

from ..._parts.protocol import Method

METHODS: dict[str, Callable[[], Method]] = {}
