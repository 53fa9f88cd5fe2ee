"""The step that a linear model proposes, and how it is kept inside a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import ratio
from ..._protocol.box import Box

# Each pass is a factorisation. Bounds that these miss are met by the next step.
_PASSES = 8


class Proposal(NamedTuple):
    """A model's answer for one trust region.

    Attributes:
        step: The move.
        gain: The fall in the cost that the model predicts, as a share of ‖r‖².
        full: Whether `step` is the model's minimum, not held back by the radius.
    """

    step: Array
    gain: Array
    full: Array


def within_box(
    solve: Callable[[Array, Array], tuple[Array, Array]],
    gain: Callable[[Array], Array],
    units: Array,
    room: Box,
) -> Proposal:
    """Minimise a convex model in `room`, by fixing variables on the bounds that they meet.

    `solve(fixed, shift)` gives the step of the other variables, once the `fixed` ones have moved
    by `shift`, and whether it is `full`; it and `gain` work in `units`. Merely clipping the step
    would lose its gain where variables are correlated.
    """
    box = Box(room.lower / units, room.upper / units)

    def one_pass(carry: tuple[Proposal, Array, Array]) -> tuple[Proposal, Array, Array]:
        last, fixed, passes = carry
        step, full = solve(fixed, jnp.where(fixed, last.step, 0))
        target = jnp.where(fixed, last.step, step)
        clipped = box.project(target)
        outside = clipped != target
        shares = jnp.where(outside, ratio(clipped - last.step, target - last.step), 1)
        first = outside & (shares <= jnp.min(shares))
        truncated = jnp.where(first, clipped, last.step + jnp.min(shares) * (target - last.step))
        settled, gains = ~jnp.any(outside), (gain(clipped), gain(truncated))
        clip = settled | (gains[0] >= gains[1])
        step = jnp.where(clip, clipped, box.project(truncated))
        proposal = Proposal(step, jnp.where(clip, *gains), full & settled)
        # An inexact solve can end below what the last pass had already gained.
        worse = (last.gain > 0) & (proposal.gain < last.gain / 2)
        fixed |= jnp.where(clip, outside, first)
        passes = jnp.where(settled | worse, 0, passes - 1)
        return control.select(worse, last, proposal), fixed, passes

    start = (no_proposal(units), jnp.zeros(units.shape, bool), jnp.int32(_PASSES))
    found = control.while_loop(lambda carry: carry[2] > 0, one_pass, start)[0]
    # A step that ends on a bound does so exactly.
    step = jnp.where(found.step <= box.lower, room.lower, found.step * units)
    return found._replace(step=jnp.where(found.step >= box.upper, room.upper, step))


def no_proposal(like: Array) -> Proposal:
    return Proposal(jnp.zeros_like(like), jnp.zeros((), like.dtype), jnp.asarray(False))
