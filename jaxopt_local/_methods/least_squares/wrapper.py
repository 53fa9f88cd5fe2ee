"""The base of the checks that run around a least-squares method."""

from typing import Any

from jax import Array

from ..._parts.problem import Problem
from ..._parts.protocol import Method, Step


class Wrapper(Method):
    """Its state is a pair: the method's, and what the check keeps."""

    method: Method

    def watch(self, problem: Problem) -> Any:
        """What the check keeps, before the first point."""
        raise NotImplementedError

    def init(self, problem: Problem) -> Step:
        first = self.method.init(problem)
        return first._replace(state=(first.state, self.watch(problem)))

    def max_products(self, n: int) -> int:
        return self.method.max_products(n)

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        return self.method.report(problem, state[0])
