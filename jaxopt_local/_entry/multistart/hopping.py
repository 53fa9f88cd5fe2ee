"""Basin hopping: a chain of solves, each from a perturbed copy of an earlier minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.progress import Bar
from ..._jax import control
from ..._jax.programs import opened
from ..._linalg.vectors import largest
from ..._protocol.status import Status, first_of
from ..._results.ranking import infeasibility, merit
from ..._results.result import Result
from .moves import Walk

# From a flat start, a key, and whether to check the answer: the result, and its flat x.
Solve = Callable[[Array, Array, Array], tuple[Result, Array]]

_SOLVED, _FAILED, _INFEASIBLE, _LOST = range(4)
# The step is adapted until this share of the hops falls back into the minimum that it left.
_RETURNS = 0.35
# As a share of the box, or of the variables' sizes.
_FIRST_STEP = 0.1
# The first temperature, as a share of the median rise to a higher neighbour.
_WARMTH = 0.3
# Adaptation slows to this rate and no further, since the landscape changes along a chain.
_LEAST_GAIN = 0.1


class _Level(NamedTuple):
    """How good the end of a solve is: first by its kind, then by its value or its violation."""

    kind: Array
    value: Array

    @staticmethod
    def of(run: Result) -> "_Level":
        value = merit(run)
        violation = infeasibility(run).astype(value.dtype)
        fled = (run.status == int(Status.UNBOUNDED)) | (run.status == int(Status.NO_MINIMUM))
        kind = first_of(
            (run.success, _SOLVED),
            (fled | (value == jnp.inf), _LOST),
            (violation > 0, _INFEASIBLE),
            otherwise=_FAILED,
        )
        return _Level(kind, jnp.where(kind == _INFEASIBLE, violation, value))

    def is_below(self, other: "_Level", allowance: Any = 0) -> Array:
        lower = self.value < other.value + allowance
        return jnp.where(self.kind == other.kind, lower, self.kind < other.kind)


class _Best(NamedTuple):
    """The best solve so far, with the start and the number that would repeat it."""

    run: Result
    level: _Level
    start: Array
    number: Array


class _Chain(NamedTuple):
    number: Array  # Of the next solve.
    x: Array
    level: _Level
    step: Array  # In the walk's units.
    rise: Array  # The median, to a higher neighbour; zero until one is seen.
    best: _Best
    counts: Array


def hopped(solve: Solve, x0: Array, key: Array, walk: Walk, checks: bool, shown: bool) -> Result:
    """The best minimum of a chain. `solve` stands once in the program.

    If it `checks`, the hops skip the check, and the best of them is made again with it.
    """
    program, shapes = jax.make_jaxpr(solve, return_shape=True)(x0, key, jnp.asarray(True))

    def solve_with(inputs: list[Any], *arguments: Array) -> tuple[Result, Array]:
        outputs = jax.core.eval_jaxpr(opened(program), inputs, *arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    inputs = list(program.consts)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes[0])
    fixed = lax.stop_gradient(inputs)
    best, counts = _run_chain(
        lambda *arguments: solve_with(fixed, *arguments), blank, x0, key, walk, checks, shown
    )
    run = _with_derivatives(solve_with, inputs, best, jax.random.fold_in(key, best.number))
    return run.replace(nit=counts[0], nfev=counts[1], njev=counts[2])


def _run_chain(
    solve: Solve, blank: Result, x0: Array, key: Array, walk: Walk, checks: bool, shown: bool
) -> tuple[_Best, Array]:
    bar = Bar("hop") if shown else None

    def goes_on(chain: _Chain) -> Array:
        repeats = checks and control.in_any_lane(_is_unchecked(chain))
        return chain.number <= walk.count + jnp.asarray(repeats, jnp.uint32)

    def hop(chain: _Chain) -> _Chain:
        last = chain.number > walk.count
        number = jnp.where(last, chain.best.number, chain.number)
        move_key, accept_key = jax.random.split(jax.random.fold_in(key, ~number))
        start = jnp.where(number == 0, x0, walk.moved(move_key, chain.x, chain.step))
        start = jnp.where(last, chain.best.start, start)
        run, x = solve(start, jax.random.fold_in(key, number), last)
        level = _Level.of(run)
        # In a batch, a chain that needs no last solve gets one too, which must not count.
        counted = ~last | _is_unchecked(chain)
        replaces = counted & ((number == 0) | last | level.is_below(chain.best.level))
        chain = _walked(chain, walk, accept_key, start, x, level)._replace(
            number=chain.number + 1,
            best=control.select(replaces, _Best(run, level, start, number), chain.best),
            counts=chain.counts + jnp.where(counted, jnp.stack([run.nit, run.nfev, run.njev]), 0),
        )
        if bar is not None:
            jax.debug.callback(bar.show, jnp.minimum(chain.number - 1, walk.count), ~goes_on(chain))
        return chain

    zero, level = jnp.uint32(0), _Level(jnp.int32(_LOST), jnp.full_like(merit(blank), jnp.inf))
    first = _Chain(
        zero, x0, level, jnp.asarray(_FIRST_STEP, x0.dtype), jnp.zeros_like(level.value),
        _Best(blank, level, x0, zero), jnp.zeros(3, jnp.int32),
    )  # fmt: skip
    chain = control.while_loop(goes_on, hop, lax.stop_gradient(first))
    return chain.best, chain.counts


def _is_unchecked(chain: _Chain) -> Array:
    return chain.best.run.status == int(Status.UNCHECKED)


def _walked(chain: _Chain, walk: Walk, key: Array, start: Array, x: Array, level: _Level) -> _Chain:
    """Metropolis' rule, and a step of Robbins and Monro's for the stride and the median rise."""
    rise, dtype = level.value - chain.level.value, level.value.dtype
    comparable = (level.kind == chain.level.kind) & (level.kind != _LOST)
    # A turned copy of a minimum has its value. So, near zero, has one that is hardly moved.
    returned = jnp.abs(rise) <= jnp.finfo(dtype).eps ** 0.5 * jnp.abs(level.value)
    returned |= 4 * largest((x - chain.x) / walk.units) < largest((start - chain.x) / walk.units)
    returned &= comparable

    gain = jnp.maximum(lax.rsqrt(chain.number.astype(x.dtype) + 1), _LEAST_GAIN)
    step = chain.step * jnp.exp(gain * (returned.astype(x.dtype) - _RETURNS))
    median = chain.rise * jnp.exp(gain.astype(dtype) * jnp.sign(rise - chain.rise))
    median = jnp.where(chain.rise == 0, rise, median)
    median = jnp.where(comparable & ~returned & (rise > 0), median, chain.rise)

    temperature = walk.temperature
    if temperature is None:
        cooling = 1 - chain.number.astype(dtype) / (walk.count + 1).astype(dtype)
        temperature = _WARMTH * median * cooling
    allowance = jnp.asarray(temperature, dtype) * jax.random.exponential(key, dtype=dtype)
    accepted = level.is_below(chain.level, allowance) & (level.kind != _LOST)
    x, level = control.select(accepted, (x, level), (chain.x, chain.level))
    step = jnp.where(chain.number == 0, chain.step, jnp.minimum(step, walk.longest))
    return chain._replace(x=x, level=level, step=step, rise=median)


def _with_derivatives(solve: Callable[..., Any], inputs: list[Any], best: _Best, key: Array) -> Any:
    """The best run. To differentiate it, it is made again, so the chain stores nothing."""

    @jax.custom_jvp
    def answer(inputs: list[Any], run: Result, start: Array, key: Array) -> Result:
        return run

    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        (inputs, _, start, key), changes = primals, tangents[0]
        moving = {
            i: change
            for i, change in enumerate(changes)
            if not isinstance(change, jax.custom_derivatives.SymbolicZero)
        }

        def again(given: dict[int, Any]) -> Result:
            leaves = [given.get(i, leaf) for i, leaf in enumerate(inputs)]
            return solve(leaves, start, key, jnp.asarray(True))[0]

        return jax.jvp(again, ({i: inputs[i] for i in moving},), (moving,))

    answer.defjvp(control.in_present_settings(rule), symbolic_zeros=True)
    return answer(inputs, best.run, best.start, key)
