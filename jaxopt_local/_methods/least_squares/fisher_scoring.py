"""Fisher's method of scoring."""

from typing import Any, ClassVar

from ..._protocol.problem import Problem
from ..descent.descent import Descent, Direction, Turn
from ..newton.newton import shifted_direction
from ..step_rules.rule import StepRule
from ..step_rules.simple import Backtracking


class FisherScoring(Descent):
    """Fisher scoring: θ + α I(θ)⁻¹ ℓ′(θ), with I from `mle`'s `information`. O(n³) a step.

    A singular I is shifted until it is positive definite. The pure iteration is
    `FisherScoring(line_search=FixedStep(1.0))`.

    Attributes:
        line_search: The step rule.

    Reference: Givens and Hoeting, Computational Statistics, chapter 2.
    """

    line_search: StepRule = Backtracking()

    solves: ClassVar[tuple[str, ...]] = ("mle",)
    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True
    rescaled: ClassVar[bool] = False

    def default_max_steps(self, n: int) -> int:
        return 2000 + 10 * n

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        # The information is not the curvature, so a short step does not prove a maximum.
        return shifted_direction(problem, turn.point.linear.dense(), turn, trusted=False)
