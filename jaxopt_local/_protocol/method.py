"""The protocol between a method and the loop.

A method never calls the function. It names the next point, the loop evaluates it, and the method
is shown the outcome. So the function stands once in the compiled program, and budgets, counts
and bounds hold whatever the method does.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from .._jax.struct import PyTree, Struct
from .problem import Problem
from .status import Status


class Linearisation(NamedTuple):
    """A matrix known by its products: the Hessian of an objective, the Jacobian of residuals."""

    matvec: Callable[[Array], Array]
    rmatvec: Callable[[Array], Array]
    dense: Callable[..., Array]  # One from finite differences may be given its increments.


class Point(NamedTuple):
    """An evaluated point. For a population, every field has a leading axis.

    Attributes:
        x: The flat vector.
        f: The number to make small; +inf if it, or its gradient, is not finite.
        value: What the function returned: the objective, or the flat residuals.
        grad: The gradient of `f`, if the method's `order` asks for it.
        aux: The function's auxiliary output.
        linear: The Hessian or Jacobian here, if the method's `order` asks for it. It is valid
            during this call of `step` alone, and costs only as much as it is used.
        function: The objective's value at any other point, for a method that must call it
            itself; it reports such calls in `Step.calls`. Also valid during this call alone.
    """

    x: Array
    f: Array
    value: Array
    grad: Any = None
    aux: PyTree = None
    linear: Any = None
    function: Any = None

    def bare(self) -> "Point":
        """The point without its functions: a pytree of arrays, fit to keep in a state."""
        return self._replace(linear=None, function=None)


class Step(NamedTuple):
    """What `Method.init` and `Method.step` return.

    Attributes:
        state: Whatever the method wants back next time: a pytree of fixed shapes and dtypes.
        trial: Where to evaluate next: a vector, or a stack of them. It is projected into the box.
        accepted: Whether the point just shown (a population's best) becomes the iterate.
        completed: Whether this ends a step, for `nit`, history and tolerances. None: if accepted.
        status: The method's verdict, if it has one.
        x_change: What `xtol` is compared with, such as a bracket's width. None: the last move.
        f_change: What `ftol` is compared with. None: the last improvement.
        exact: True if `trial` is a true Newton step, so that its length is the error in x.
        products: How many products with `point.linear` were used; its dense form counts as n.
        calls: How many times `point.function` was called.
        confirming: True if `trial` only checks the iterate, which `max_steps` does not cut short.
        halted: True if the method can get no further, so that the iterate should be checked now.
    """

    state: PyTree
    trial: Array
    accepted: Any = True
    completed: Any = None
    status: Any = Status.RUNNING
    x_change: Any = None
    f_change: Any = None
    exact: Any = False
    products: Any = 0
    calls: Any = 0
    confirming: Any = False
    halted: Any = False


class Curvature(NamedTuple):
    """What a check has measured of the Hessian, for the method to go on with.

    Attributes:
        units: Of the variables, in which its diagonal is about one.
        factor: R, such that RᵀR is its inverse in those units; or None.
    """

    units: Array
    factor: Array | None = None


class Method(Struct):
    """The base of every method. A subclass is a frozen dataclass whose fields are its options.

    Write `init` and `step`; stopping, bounds, batching and derivatives come with the class.

    Attributes:
        solves: The kinds of problem that the method takes.
        order: What each evaluation gives. For an objective: 0 the value, 1 the gradient too,
            2 the Hessian too. For residuals: 0 their values, 1 the Jacobian too.
        random: Whether it needs `problem.key`.
        dense: Whether it stores an n by n matrix.
        bounded: Whether it can honour bounds.
        safeguarded: Whether it rejects points where `f` is infinite, and starts afresh from the
            point it is shown whenever `current.f` is infinite. If not, the loop moves such a
            trial halfway back before the method sees it, and no check moves its iterate.
        hess: The source of the Hessian, if the method prescribes one.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize",)
    order: ClassVar[int] = 1
    random: ClassVar[bool] = False
    dense: ClassVar[bool] = False
    bounded: ClassVar[bool] = True
    safeguarded: ClassVar[bool] = False
    hess: ClassVar[str | None] = None
    # Whether it sets `Step.halted` itself, and whether a stalled solve returns its last iterate.
    _halts: ClassVar[bool] = False
    _answers_at_rest: ClassVar[bool] = False
    # Whether a trial moves one variable, so that only a whole sweep can show a halt.
    _sweeps: ClassVar[bool] = False
    # Whether it holds functions that may close over traced values.
    _is_closure: ClassVar[bool] = False
    # Whether each of its own calls takes the gradient too, which differences make dearer.
    _calls_for_gradients: ClassVar[bool] = False

    def init(self, problem: Problem) -> Step:
        """The first state, and the first trial: as a rule, `problem.x0`."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem).")

    def step(self, problem: Problem, state: Any, current: Point, point: Point) -> Step:
        """Take in `point`, the trial just evaluated, and name the next one.

        `current` is the last accepted point. Until there is one, it is the start with `f` = +inf.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define step(problem, state, current, point)."
        )

    def default_max_steps(self, n: int) -> int:
        """The budget of steps when the user gives none."""
        return 50_000

    def max_products(self, n: int) -> int:
        """The most products with `point.linear` that one call of `step` uses."""
        return n

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        """Extra attributes for the result."""
        return {}

    def _gradient_floor(self, step: Step, current: Point) -> Array | None:
        """A cheap lower bound on what `gtol` is compared with, where that is costly."""
        return None

    def _to_check(self, state: Any, current: Point) -> Point:
        """The point for which it has halted."""
        return current

    def _resume(self, problem: Problem, state: Any, curvature: Curvature | None) -> Any:
        """The state with which to go on after a check has refused a halt."""
        return state

    def _has_attempts(self) -> bool:
        """Whether it answers a failure, a runaway included, with another attempt from afresh."""
        return False

    def _doubtful(self, problem: Problem, state: Any) -> Array | None:
        """For the check of a curve: see `Oracle.doubtful`."""
        return None

    def _retry(
        self, problem: Problem, state: Any, verdict: Array, at: Point, best: Point
    ) -> tuple[Array, Any, Array] | None:
        """After a check of `at`: whether to make another attempt, its state and start."""
        return None

    def _next_round(self, problem: Problem, state: Any) -> Step:
        """`init`, for a function that differs a little from the one that left it in `state`."""
        return self.init(problem)

    def _posed(self, formulation: Any, state: Any) -> Any:
        """The function to evaluate next, for a method that changes it as it goes."""
        return formulation

    def _answer(self, problem: Problem, state: Any, status: Array, current: Point) -> Point | None:
        """The point to return, for a method whose best point is not the one of least `f`."""
        return None

    def _linear_model(self, state: Any, at: Point) -> Any:
        """For the check: see `Oracle.model`."""
        return None
