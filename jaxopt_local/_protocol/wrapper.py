"""A method that runs another."""

from typing import Any

from .method import Method


def _inner(name: str) -> Any:
    return property(lambda self: getattr(self.method, name))


class Wrapper(Method):
    """It asks of the loop what its inner `method` asks."""

    method: Any

    order = _inner("order")
    dense = _inner("dense")
    random = _inner("random")
    _is_closure = _inner("_is_closure")
    _calls_for_gradients = _inner("_calls_for_gradients")

    def max_products(self, n: int) -> int:
        return self.method.max_products(n)
