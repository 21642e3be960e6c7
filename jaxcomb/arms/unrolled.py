"""The search of a small arm set, written out as scalar operations.

Under `vmap` these fuse into one loop over the runs, which beats a matrix product several times
over. It only finds a clear winner, and leaves ties and NaN to the plain search.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.numerics.ties import tie_margin

MAX_STEPS = 200  # compile time grows with the number of operations
# JAX 0.12 cuts up a loop that holds over 95 values at once, and the pieces repeat their work.
MAX_ENTRIES = 72

Arms = tuple[tuple[int, ...], ...]  # each arm's items in order, and the arms in order
Entries = Sequence[Array]  # a vector, as `entries` cuts it up


class Podium(NamedTuple):
    """The two best totals among some arms, and the position of the best among them."""

    top: Array
    second: Array | None
    winner: Array


def _merge(a: Podium, b: Podium) -> Podium:
    # Selecting is four times as fast as `lax.max`, which also has to pass NaN on.
    wins = lax.gt(b.top, a.top)
    second = lax.select(wins, a.top, b.top)
    for other in (a.second, b.second):
        if other is not None:
            second = lax.select(lax.gt(other, second), other, second)
    return Podium(lax.select(wins, b.top, a.top), second, lax.select(wins, b.winner, a.winner))


def entries(vector: Array) -> Entries:
    """Cut a vector into pieces of shape (1,). As scalars, each would get a loop of its own."""
    return [lax.slice(vector, (item,), (item + 1,)) for item in range(len(vector))]


def _number(value: int) -> Any:
    return np.full(1, value, np.int32)


def _branches(arms: Arms) -> list[tuple[tuple[int, ...], Arms]]:
    """Group arms by their first item, giving it (or none) and what follows it."""
    groups = itertools.groupby(arms, lambda arm: arm[:1])
    return [(first, tuple(arm[1:] for arm in group)) for first, group in groups]


def linear_steps(arms: Arms) -> int:
    """Count the additions that `best_total` takes, but stop soon after `MAX_STEPS`."""
    seen: set[Arms] = {((),)}
    waiting, steps = [arms], 0
    while waiting and steps <= MAX_STEPS:
        if (ends := waiting.pop()) not in seen:
            seen.add(ends)
            branches = _branches(ends)
            steps += len(branches)
            waiting += [rest for _, rest in branches]
    return steps


def best_total(arms: Arms, weight: Entries) -> Array:
    """Return the position of the arm with clearly the largest total, or -1.

    Beginnings that allow the same endings share one search of them, so that the 120 matchings of
    5×5 take 80 additions.
    """

    @functools.cache
    def search(ends: Arms) -> Podium:
        if ends == ((),):
            return Podium(jnp.zeros_like(weight[0]), None, _number(0))
        podiums, before = [], 0
        for first, rest in _branches(ends):
            top, second, winner = search(rest)
            for item in first:
                top = lax.add(top, weight[item])
                second = None if second is None else lax.add(second, weight[item])
            podiums.append(Podium(top, second, winner + np.int32(before) if before else winner))
            before += len(rest)
        return functools.reduce(_merge, podiums)

    top, second, winner = search(arms)
    clear = jnp.isfinite(functools.reduce(lax.add, weight))
    if second is not None:
        clear &= top - second > 2 * tie_margin(top)
    return jnp.where(clear, winner, -1)[0]


def score_steps(arms: Arms) -> int:
    """Roughly count the work of `best_score`, on the scale of `MAX_STEPS`."""
    return max(len(arms), sum(map(len, arms)) // 4)


def _scores(arms: Arms, score: Callable[..., Array], vectors: Sequence[Entries]) -> Iterator[Array]:
    """Score each arm in turn. Arms that share half of their items share that half's sum."""

    @functools.cache
    def totals(items: tuple[int, ...]) -> list[Array]:
        if len(items) <= 1:
            return [x[items[0]] if items else jnp.zeros_like(x[0]) for x in vectors]
        half = len(items) // 2
        return list(map(lax.add, totals(items[:half]), totals(items[half:])))

    return (score(*totals(arm)) for arm in arms)


def best_score(arms: Arms, *vectors: Entries, score: Callable[..., Array]) -> Array:
    """Return the position of the arm with clearly the best ``score(*its totals)``, or -1.

    The winner is the last arm that came near the best score before it, if it clearly beat that
    score. Keeping the two best scores instead would make XLA hold a value for every arm.
    """
    largest = (functools.reduce(lax.max, map(lax.abs, vector)) for vector in vectors)
    scale = score(*(max(map(len, arms)) * entry for entry in largest))  # no arm scores more
    margin = 3 * tie_margin(scale)
    below, scores = -margin, _scores(arms, score, vectors)
    # `age` packs two facts into one integer. Half of it, rounded up, counts the arms since the
    # winner. It is odd if that win was clear.
    top, age, two, never = next(scores), _number(-1), _number(2), _number(2 * len(arms))
    for value in scores:
        lead = lax.sub(value, top)
        anew = lax.neg(lax.convert_element_type(lax.gt(lead, margin), np.int32))
        # The old age comes first, or XLA would work out every score before it used any.
        age = lax.min(lax.add(age, two), lax.select(lax.lt(lead, below), never, anew))
        top = lax.select(lax.gt(value, top), value, top)
    clear = (age & 1 == 1) & jnp.isfinite(scale) & (jnp.abs(top) <= jnp.abs(scale))
    return jnp.where(clear, len(arms) - 1 - (age + 1 >> 1), -1)[0]


def count_below(arms: Arms, score: Callable[..., Array], level: Array, *vectors: Entries) -> Array:
    """Count the arms that score less than `level`."""
    scores = _scores(arms, score, vectors)
    below = (lax.convert_element_type(lax.lt(value, level), np.int32) for value in scores)
    return functools.reduce(lax.add, below)[0]
