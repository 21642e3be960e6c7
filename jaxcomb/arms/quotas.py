"""Arm sets whose only rule is how many items to take from each group."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.numerics.segments import combine


class Quotas(NamedTuple):
    """An arm takes ``counts[g]`` items of group g.

    Either there is one group, as for m-sets, or every count is 1, as for a partition. The methods
    rely on that.
    """

    groups: np.ndarray  # [item]
    counts: np.ndarray  # [group]

    @property
    def shares(self) -> np.ndarray:
        """The share of each group that an arm takes."""
        return self.counts / np.bincount(self.groups)

    def sums(self, values: Array) -> Array:
        """Sum a value for each item over each group."""
        if len(self.counts) == 1:
            return values.sum(keepdims=True)
        return combine("add", jnp.zeros(len(self.counts), values.dtype), self.groups, values)

    def weakest(self, ranks: Array, arm: Array) -> Array:
        """Return, for each item, the item of `arm` in its group that has the lowest rank."""
        if len(self.counts) == 1:
            return jnp.full(len(arm), jnp.where(arm, ranks, jnp.inf).argmin())
        return jnp.flatnonzero(arm, size=len(self.counts))[self.groups]
