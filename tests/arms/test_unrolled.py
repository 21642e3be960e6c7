"""The search that is written out, against a matrix product in NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomb as jc
from jaxcomb.arms import unrolled

ARMS = ((), (0,), (0, 1, 2), (0, 1, 3), (1, 3), (2, 3, 4), (4,))
MATRIX = np.array([np.isin(range(5), arm) for arm in ARMS])


def index(mean, spread):
    return mean + jnp.sqrt(spread)


@pytest.mark.parametrize("linear", [True, False], ids=["total", "score"])
def test_a_clear_winner_is_found_and_ties_and_nan_are_left(linear, dtype):
    rng = np.random.default_rng(0)
    means, spreads = rng.integers(-2, 3, (2000, 5)) / 10, rng.integers(0, 2, (2000, 5)) / 4
    means[:20, 2], means[20:40, 4] = np.nan, np.inf
    with np.errstate(invalid="ignore"):
        scores = means @ MATRIX.T + (0 if linear else np.sqrt(spreads @ MATRIX.T))
        second, top = np.sort(scores)[:, -2:].T
        expected = np.where(top - second > 1e-4, scores.argmax(1), -1)
    if linear:
        find, vectors = partial(unrolled.best_total, ARMS), [means]
    else:
        find, vectors = partial(unrolled.best_score, ARMS, score=index), [means, spreads]
    found = jax.jit(jax.vmap(lambda *xs: find(*map(unrolled.entries, xs))))(*vectors)
    assert set(expected) == set(range(-1, 7))
    # Around 0, a margin that is relative to the top score cannot tell rounding from a lead.
    sure = ~(np.abs(top) < 1e-4) | (expected >= 0)
    np.testing.assert_array_equal(found[sure], expected[sure])


@pytest.mark.parametrize("arms", [jc.arms.Matchings(3), jc.arms.MSets(40, 1)], ids=str)
def test_count_below(arms):
    means, spreads = np.random.default_rng(0).random((2, 50, arms.d))
    matrix, levels = arms.enumerate(), np.linspace(0, 4, 50)
    count = jax.vmap(lambda level, *vectors: arms.listing.count_below(index, vectors, level))
    expected = (means @ matrix.T + np.sqrt(spreads @ matrix.T) < levels[:, None]).sum(1)
    np.testing.assert_array_equal(jax.jit(count)(levels, means, spreads), expected)


def test_the_papers_matchings_compile_to_few_loops():
    """Cut into pieces, the search takes four times as long to compile, and seven to run."""
    listing = jc.arms.Matchings(5).listing

    def search(*vectors):
        return listing.search(index, vectors, jax.random.key(0), lambda means, *_: means > 0)

    program = jax.jit(jax.vmap(search)).lower(*np.ones((2, 64, 25))).compile()
    assert program.as_text().count(" fusion(") < 45
