"""ESCB on a decision diagram, where the arms are too many to list or to list quickly."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.arms import ArmSet
from jaxcomb.arms.diagrams import search
from jaxcomb.arms.oracles.routes import best_path
from jaxcomb.families.base import ArmStats, Family
from jaxcomb.numerics.random import uniform
from jaxcomb.policies.index import SURE_MARGIN


class Index(NamedTuple):
    """A family's KL index at given statistics of all the items, ready to be maximised over arms."""

    family: Family
    items: ArmStats
    sign: int

    def best(self, arms: ArmSet, key: Array) -> tuple[Array, Array]:
        """Return the arm with the best index, and whether the search stopped at its limit."""
        found = search.best_index(arms.fans, *self, key, steps=search.MAX_STEPS)
        return arms.unless_failed(found.failed, found.arm), found.capped

    def of(self, arm: Array) -> Array:
        return self.family.index(self.items._replace(present=arm), self.sign)

    def stays_below(self, arms: ArmSet, arm: Array, level: Array) -> Array:
        """Whether the index of every arm but `arm` is surely below `level`."""
        found = search.best_index(arms.fans, *self, level=level - SURE_MARGIN, rival_of=arm)
        return ~(found.any | found.capped | found.failed | jnp.isnan(level))


def best_cover(arms: ArmSet, unseen: Array, key: Array) -> Array:
    """Return a random one of the arms with the most unseen items."""
    assert arms.diagram is not None
    return best_path(unseen + uniform(key, arms.d) / (2 * arms.m), arms.diagram, key)


def cap_warning(label: str, diagnostics: Mapping[str, np.ndarray]) -> str | None:
    if not (rounds := diagnostics.get("capped", np.zeros(1)).max()):
        return None
    return (
        f"{label}'s search stopped at its limit of {search.MAX_STEPS:,} steps in up to {rounds:,} "
        "rounds of a run, and played the best arm that it had found. AESCB has no such limit."
    )
