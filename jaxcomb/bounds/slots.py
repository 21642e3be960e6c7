"""A compact layout for numbers that belong to an arm's items.

An arm holds at most m of the d items, so an ``[item, arm]`` array of such numbers is mostly zeros.
We give each arm m slots instead, and keep the numbers as ``[slot, arm]``. The arms come last
because they are many, and the last axis is the one that is vectorised.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


class Slots(NamedTuple):
    """Which item lies in which slot. A short arm's spare slots name items that it does not hold."""

    items: Array  # [slot, arm]
    held: Array  # [slot, arm]: false for the spare slots
    places: Array  # [item, arm]: the item's slot, or m or more if it has none

    @classmethod
    def of(cls, masks: Array | np.ndarray, m: int) -> "Slots":
        """Lay out the rows of `masks`. No row may hold more than m items."""
        xp = np if isinstance(masks, np.ndarray) else jnp  # NumPy leaves nothing to compile
        order = xp.argsort(~masks.T, axis=0, stable=True)  # each arm's own items first
        items, places = (jnp.asarray(x, np.int32) for x in (order[:m], xp.argsort(order, axis=0)))
        return cls(items, jnp.asarray(np.arange(len(items))[:, None] < masks.sum(1)), places)

    def repeat(self, times: int) -> "Slots":
        """Give each arm so many columns in a row."""
        return Slots(*(part.repeat(times, 1) for part in self))

    def take(self, values: T) -> T:
        """Turn each array of one value for each item into ``[slot, arm]``. Leave other leaves."""

        def by_slot(leaf: Array) -> Array:
            if jnp.shape(leaf) != (len(self.places),):
                return leaf
            return (
                jnp.asarray(leaf)
                .at[self.items]
                .get(wrap_negative_indices=False, mode="promise_in_bounds")
            )

        return jax.tree.map(by_slot, values)

    def spread(self, values: Array) -> Array:
        """Turn ``[..., slot, arm]`` into ``[..., item, arm]``, with 0 for an item in no slot."""
        spread = jnp.zeros((), values.dtype)
        for slot in range(len(self.items)):
            spread = jnp.where(self.places == slot, values[..., slot, None, :], spread)
        return spread
