"""Fisher's method of scoring."""

from typing import Any, ClassVar

from ..._protocol.problem import Problem
from ..descent.descent import Direction, Turn
from ..newton.newton import WithHessian, shifted_direction
from ..step_rules.rule import StepRule
from ..step_rules.simple import Backtracking


class FisherScoring(WithHessian):
    """Fisher scoring: θ + α I(θ)⁻¹ ℓ′(θ), with I from `mle`'s `information`. O(n³) a step.

    A singular I is shifted until it is positive definite. The pure iteration is
    `FisherScoring(line_search=FixedStep(1.0))`.

    Attributes:
        line_search: The step rule.

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    line_search: StepRule = Backtracking()

    solves: ClassVar[tuple[str, ...]] = ("mle",)

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        # The information is not the curvature, so a short step does not prove a maximum.
        return shifted_direction(problem, turn.point.linear.dense(), turn, trusted=False)
