"""Basin hopping: a chain of solves, each from a perturbed copy of an earlier minimum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.progress import Bar
from ..._jax import control
from ..._jax.programs import closure_converted
from ..._jax.struct import moving_leaves, zeros
from ..._linalg.vectors import largest
from ..._protocol.status import Status, first_of, is_runaway
from ..._results.minima import infeasibility, merit
from ..._results.result import Result
from .moves import Walk

# From a flat start, a key, and whether to check the answer: the result, and its flat x.
Solve = Callable[[Array, Array, Array], tuple[Result, Array]]

# How a solve has ended, best first. The last has run away, or has no finite value.
_SOLVED, _FAILED, _INFEASIBLE, _DIVERGED = range(4)
# The step is adapted until this share of the hops falls back into the minimum that it left.
_RETURN_RATE = 0.35
# As a share of the box, or of the variables' sizes.
_FIRST_STEP = 0.1
# The first temperature, as a share of the median rise to a higher neighbour.
_FIRST_TEMPERATURE = 0.3
# The gain of the adaptation falls as 1/√k to this, and no further: f changes along a chain.
_LEAST_GAIN = 0.1


class _Rank(NamedTuple):
    """How good the end of a solve is: first by its kind, then by its value or its violation."""

    kind: Array
    value: Array

    @staticmethod
    def of(run: Result) -> "_Rank":
        value = merit(run)
        violation = infeasibility(run).astype(value.dtype)
        ran_away = is_runaway(run.status)
        kind = first_of(
            (run.success, _SOLVED),
            (ran_away | (value == jnp.inf), _DIVERGED),
            (violation > 0, _INFEASIBLE),
            otherwise=_FAILED,
        )
        return _Rank(kind, jnp.where(kind == _INFEASIBLE, violation, value))

    def is_below(self, other: "_Rank", allowance: Any = 0) -> Array:
        lower = self.value < other.value + allowance
        return jnp.where(self.kind == other.kind, lower, self.kind < other.kind)


class _Best(NamedTuple):
    """The best solve so far, with the start and the number that would repeat it."""

    run: Result
    rank: _Rank
    start: Array
    number: Array


class _Chain(NamedTuple):
    number: Array  # Of the next solve.
    x: Array
    rank: _Rank
    step: Array  # In the walk's units.
    rise: Array  # The median, to a higher neighbour; zero until one is seen.
    best: _Best
    counts: Array  # nit, nfev and njev.


def hopped(solve: Solve, x0: Array, key: Array, walk: Walk, checks: bool, shown: bool) -> Result:
    """The best minimum of a chain. `solve` stands once in the program.

    If it `checks`, the hops skip the convergence check, and the best of them is repeated with it.
    """
    solve_with, inputs, shapes = closure_converted(solve, x0, key, jnp.asarray(True))
    undifferentiated = partial(solve_with, lax.stop_gradient(inputs))
    best, counts = _run_chain(undifferentiated, zeros(shapes[0]), x0, key, walk, checks, shown)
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
        rank = _Rank.of(run)
        # In a batch, a chain that needs no last solve gets one too, which must not count.
        counted = ~last | _is_unchecked(chain)
        replaces = counted & ((number == 0) | last | rank.is_below(chain.best.rank))
        chain = _walked(chain, walk, accept_key, start, x, rank)._replace(
            number=chain.number + 1,
            best=control.select(replaces, _Best(run, rank, start, number), chain.best),
            counts=chain.counts + jnp.where(counted, jnp.stack([run.nit, run.nfev, run.njev]), 0),
        )
        if bar is not None:
            jax.debug.callback(bar.show, jnp.minimum(chain.number - 1, walk.count), ~goes_on(chain))
        return chain

    zero, rank = jnp.uint32(0), _Rank(jnp.int32(_DIVERGED), jnp.full_like(merit(blank), jnp.inf))
    first = _Chain(
        zero, x0, rank, jnp.asarray(_FIRST_STEP, x0.dtype), jnp.zeros_like(rank.value),
        _Best(blank, rank, x0, zero), jnp.zeros(3, jnp.int32),
    )  # fmt: skip
    chain = control.while_loop(goes_on, hop, lax.stop_gradient(first))
    return chain.best, chain.counts


def _is_unchecked(chain: _Chain) -> Array:
    return chain.best.run.status == int(Status.UNCHECKED)


def _walked(chain: _Chain, walk: Walk, key: Array, start: Array, x: Array, rank: _Rank) -> _Chain:
    """Metropolis' rule, and Robbins-Monro updates of the step and of the median rise."""
    rise, dtype = rank.value - chain.rank.value, rank.value.dtype
    comparable = (rank.kind == chain.rank.kind) & (rank.kind != _DIVERGED)
    # Back at the same minimum: its value, as a symmetric copy has too, or x within a quarter of
    # the hop, since values near zero cannot be compared relatively.
    returned = jnp.abs(rise) <= jnp.finfo(dtype).eps ** 0.5 * jnp.abs(rank.value)
    returned |= 4 * largest((x - chain.x) / walk.units) < largest((start - chain.x) / walk.units)
    returned &= comparable

    gain = jnp.maximum(lax.rsqrt(chain.number.astype(x.dtype) + 1), _LEAST_GAIN)
    step = chain.step * jnp.exp(gain * (returned.astype(x.dtype) - _RETURN_RATE))
    median = chain.rise * jnp.exp(gain.astype(dtype) * jnp.sign(rise - chain.rise))
    median = jnp.where(chain.rise == 0, rise, median)
    median = jnp.where(comparable & ~returned & (rise > 0), median, chain.rise)

    temperature = walk.temperature
    if temperature is None:
        cooling = 1 - chain.number.astype(dtype) / (walk.count + 1).astype(dtype)
        temperature = _FIRST_TEMPERATURE * median * cooling
    allowance = jnp.asarray(temperature, dtype) * jax.random.exponential(key, dtype=dtype)
    accepted = rank.is_below(chain.rank, allowance) & (rank.kind != _DIVERGED)
    x, rank = control.select(accepted, (x, rank), (chain.x, chain.rank))
    step = jnp.where(chain.number == 0, chain.step, jnp.minimum(step, walk.longest))
    return chain._replace(x=x, rank=rank, step=step, rise=median)


def _with_derivatives(solve: Callable[..., Any], inputs: list[Any], best: _Best, key: Array) -> Any:
    """The best run. It is repeated for a derivative, so the chain stores nothing."""

    @jax.custom_jvp
    def answer(inputs: list[Any], run: Result, start: Array, key: Array) -> Result:
        return run

    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        inputs, _, start, key = primals
        moving, changes, with_moving = moving_leaves(inputs, tangents[0])

        def again(moving: list[Any]) -> Result:
            return solve(with_moving(moving), start, key, jnp.asarray(True))[0]

        return jax.jvp(again, (moving,), (changes,))

    answer.defjvp(control.in_present_settings(rule), symbolic_zeros=True)
    return answer(inputs, best.run, best.start, key)
