"""A method that runs another."""

from typing import Any

from .method import Method


class Wrapper(Method):
    """It asks of the loop what its inner `method` asks."""

    method: Any

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.method.order

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self.method.dense

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.method.random

    @property
    def _is_closure(self) -> bool:  # type: ignore[override]
        return self.method._is_closure

    @property
    def _calls_for_gradients(self) -> bool:  # type: ignore[override]
        return self.method._calls_for_gradients

    def max_products(self, n: int) -> int:
        return self.method.max_products(n)
