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

    Items and rounds are independent. The indexes and bounds that follow the reward family use
    ``kl(p, q) = log(q/p) + p/q - 1``.

    Args:
        theta: The items' means, along the last axis. Any other axes are a batch.
        costs: Whether the numbers are losses, such as delays, so that the best arm has the smallest
            sum.

    Example:
        >>> import jax
        >>> import jaxcomb as jc
        >>> env = jc.envs.Exponential([4.0] * 10_000, costs=True)
        >>> delays = env.sample(jax.random.key(0), round=1)
        >>> print(f"{delays.mean():.0f} {delays.std():.0f}")
        4 4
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
