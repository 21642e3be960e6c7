"""Independent waiting times."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.envs.base import Stochastic
from jaxcomb.families.exponential import ExponentialFamily
from jaxcomb.numerics.checks import check_range
from jaxcomb.numerics.random import uniform
from jaxcomb.pytrees import field, pytree


@pytree
class Exponential(Stochastic):
    """Item i gives an exponential time with mean (not rate) ``theta[..., i]``, above 0.

    With ``costs=True`` the numbers are losses, and the best arm has the smallest sum.
    """

    costs: bool = field(default=False, static=True)

    def __post_init__(self) -> None:
        check_range("theta", self.theta, 0, strict=True)
        super().__post_init__()

    @property
    def family(self) -> ExponentialFamily:
        return ExponentialFamily()

    def sample(self, key: Array, round: ArrayLike) -> Array:
        return -self.means(round) * jnp.log(uniform(key, self.d))
