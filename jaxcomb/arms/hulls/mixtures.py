"""Laws given by arms and their probabilities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.arms.hulls.base import ProductSampler, Sampler, choose
from jaxcomb.numerics.matrices import matmul
from jaxcomb.numerics.random import uniform

_LARGEST_PAIR_TABLE = 2**22


class Listed(ProductSampler):
    """A law is the probability of each row of a 0/1 matrix."""

    def __init__(self, arms: np.ndarray) -> None:
        self.arms = arms.astype(bool)

    def product(self, log_weights: Array) -> Array:
        return jax.nn.softmax(matmul(self.arms.astype(log_weights.dtype), log_weights))

    def draw(self, law: Array, key: Array) -> Array:
        return jnp.asarray(self.arms)[choose(law, uniform(key, 1)[0])]

    def marginals(self, law: Array) -> Array:
        return matmul(law, self.arms.astype(law.dtype))

    def second_moment(self, law: Array, items: np.ndarray) -> Array:
        arms = self.arms[:, items]
        if arms.size * len(items) > _LARGEST_PAIR_TABLE:
            return matmul(arms.T * law, arms.astype(law.dtype))
        # One product with a constant table serves a whole batch of runs.
        pairs = (arms[:, :, None] & arms[:, None, :]).reshape(len(arms), -1)
        return matmul(law, pairs.astype(law.dtype)).reshape(len(items), len(items))


class Mixture(NamedTuple):
    """A few arms, as masks ``[term, d]``, and their probabilities."""

    arms: Array
    masses: Array


class Mixtures(Sampler):
    """A law is a `Mixture`, which brings its own arms."""

    def draw(self, law: Mixture, key: Array) -> Array:
        return law.arms[choose(law.masses, uniform(key, 1)[0])]

    def marginals(self, law: Mixture) -> Array:
        return matmul(law.masses, law.arms.astype(law.masses.dtype))

    def second_moment(self, law: Mixture, items: np.ndarray) -> Array:
        arms = law.arms[:, items].astype(law.masses.dtype)
        return matmul(arms.T * law.masses, arms)
