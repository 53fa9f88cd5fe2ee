"""A small seeded share of the everyday benchmark."""

import numpy as np
import pytest

from benchmarks import everyday_fits, everyday_traps
from benchmarks.everyday_fits import cases
from benchmarks.everyday_judge import judge, judge_trap, ours

TRAPS = [(kind, family) for kind, kin in everyday_traps.TUNING.items() for family in kin]
FITS = tuple(family for family in everyday_fits.TUNING if family.entry != "mle")
COUNT = 12
solve = ours((*FITS, *(family for _, family in TRAPS)))

pytestmark = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def test_fits_are_solved_and_their_verdicts_are_true(dtype):
    stacks = {family: cases(family, COUNT, dtype, seed=1) for family in FITS}
    tallies = [judge(family, stack, solve(family, stack)) for family, stack in stacks.items()]
    solved, false, denied = np.concatenate(tallies, axis=1).mean(axis=1)
    assert solved >= 0.88 and false == 0 and denied < 0.03


@pytest.mark.parametrize(("kind", "family"), TRAPS, ids=[family.name for _, family in TRAPS])
def test_traps(kind, family, dtype):
    stack = cases(family, COUNT, dtype, seed=1)
    tally = judge_trap(kind, family, stack, solve(family, stack))
    assert not tally.false_success.any()
    if kind in (everyday_traps.NOISY, everyday_traps.SINGULAR):
        assert tally.solved.all() and not tally.denied.any()


@pytest.mark.parametrize("family", [FITS[0], FITS[1], FITS[3]], ids=lambda family: family.name)
def test_rescaling_or_shifting_changes_neither_the_verdict_nor_the_answer(family, dtype):
    """New units or a new origin for a regressor are a linear change of the variables."""
    rng, stack = np.random.default_rng(0), cases(family, COUNT, np.float64, seed=2)
    plain = stack.columns - stack.columns.mean(axis=2, keepdims=True)
    plain /= plain.std(axis=2, keepdims=True)

    def predictions(columns):
        columns = dtype(columns)
        runs = solve(family, stack._replace(x0=dtype(stack.x0), columns=columns, y=dtype(stack.y)))
        assert runs.success.all()
        x = np.float64(runs.x)
        return x[:, :1] + np.einsum("ki,kij->kj", x[:, 1:], columns)

    expected = predictions(plain)
    for _ in range(3):
        units, origins = (
            10 ** rng.uniform(-7, 7, (COUNT, 2, 1)),
            10 ** rng.uniform(0, 3, (COUNT, 2, 1)),
        )
        errors = (predictions(units * (plain + origins)) - expected) / expected.std(axis=1)[:, None]
        assert np.abs(errors).max() < (1e-2 if dtype == np.float32 else 1e-6)
