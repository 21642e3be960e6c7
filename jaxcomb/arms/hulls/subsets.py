"""Exponential weights over all the sets of m items, which is conditional Poisson sampling."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms.hulls.base import ProductSampler
from jaxcomb.backend.batching import in_lanes, one_kernel
from jaxcomb.backend.switch import UNROLLED
from jaxcomb.numerics.random import uniform

MOST_ROWS = 24  # of `_step_by_rows`, whose compile time grows with them


class Subsets(ProductSampler):
    """Goes through the items in order, and takes or skips each.

    A law is ``[item, k]``: the log-odds of taking the item when k more are wanted.
    """

    def __init__(self, m: int) -> None:
        self.m = m

    def product(self, log_weights: Array) -> Array:
        return in_lanes(partial(_log_odds, self.m), log_weights)

    def draw(self, law: Array, key: Array) -> Array:
        return in_lanes(_draw, jax.nn.sigmoid(law), uniform(key, len(law)))

    def marginals(self, law: Array) -> Array:
        return self._sweep(law, np.zeros(0, np.int32))[:, 0]

    def second_moment(self, law: Array, items: np.ndarray) -> Array:
        swept = self._sweep(law, items)
        swept = swept if np.array_equal(items, np.arange(len(law))) else swept[items]
        later = swept[:, 1:]
        return jnp.where(np.eye(len(items), dtype=bool), swept[:, :1], later + later.T)

    def _sweep(self, law: Array, items: np.ndarray) -> Array:
        """Return a row for each item: its chance, then its chance after each of `items`.

        `visits[k, column]` is the chance that k + 1 more items are wanted, and that the column's
        item was taken. The first column asks for no item.
        """
        columns = np.append(-1, items).astype(np.int32)
        start = np.zeros((self.m, len(columns)), law.dtype)
        start[-1, 0] = 1

        def sweep(step: Callable[..., tuple], visits: Any, take: Array, skip: Array) -> Array:
            own = columns == np.arange(len(law))[:, None]
            return lax.scan(step, visits, (own, take, skip))[1]

        chances = jax.nn.sigmoid(law[:, 1:]), jax.nn.sigmoid(-law[:, 1:])
        if UNROLLED.on and self.m <= MOST_ROWS:
            return one_kernel(partial(sweep, _step_by_rows, list(start)), *chances)
        return sweep(_step, start, *chances)


def _step(visits: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
    own, take, skip = item
    taking = take[:, None] * visits
    onward = jnp.where(own, taking[1:, :1], taking[1:])
    return skip[:, None] * visits + jnp.pad(onward, ((0, 1), (0, 0))), taking.sum(0)


def _step_by_rows(visits: list[Array], item: tuple[Array, ...]) -> tuple[list[Array], Array]:
    """As `_step`, with an array for each row. Those stay in a CPU's cache, and need no shifting."""
    own, take, skip = item
    after = [skip[k] * row for k, row in enumerate(visits)]
    for k, row in enumerate(visits[1:], 1):
        after[k - 1] += take[k] * jnp.where(own, row[0], row)
    return after, reduce(lax.add, (take[k] * row for k, row in enumerate(visits)))


def _log_odds(m: int, log_weights: Array) -> Array:
    """Work backwards. `ahead[k, run]` is the log of the total weight of later items' k-sets."""

    def back(ahead: Array, log_weight: Array) -> tuple[Array, Array]:
        taking = log_weight + jnp.concatenate([jnp.full_like(ahead[:1], -jnp.inf), ahead[:-1]])
        return jnp.logaddexp(taking, ahead), jnp.where(taking == -jnp.inf, taking, taking - ahead)

    none_wanted = jnp.where(
        np.arange(m + 1)[:, None] == 0, jnp.zeros_like(log_weights[0]), -jnp.inf
    )
    return lax.scan(back, none_wanted, log_weights, reverse=True)[1]


def _draw(chances: Array, uniforms: Array) -> Array:
    counts = np.arange(chances.shape[1], dtype=np.int32)[:, None]

    def decide(wanted: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, draw = item
        taken = ((counts == wanted) & (draw < chance)).any(0)
        return wanted - taken, taken

    return lax.scan(decide, jnp.full(chances.shape[2:], counts[-1, 0]), (chances, uniforms))[1]
