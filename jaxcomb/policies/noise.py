"""What policies that model the rewards' noise as Gaussian share."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families.base import Family
from jaxcomb.numerics.checks import check_range
from jaxcomb.policies.base import Policy
from jaxcomb.problem import Problem
from jaxcomb.pytrees import field, pytree


def known_sigma(family: Family) -> ArrayLike | None:
    """Return a σ for which the family's laws are all sub-Gaussian, if there is one."""
    return 0.5 if family.bounded else getattr(family, "sigma", None)


def mixture_budget(round: Array, m: int, ridge: ArrayLike) -> Array:
    """Return ``log n + (m + 2) log log n + (m / 2) log(1 + e / ridge)``, taking n as at least e."""
    log = jnp.maximum(jnp.log(round), 1)
    return log + (m + 2) * jnp.log(log) + m / 2 * jnp.log1p(math.e / ridge)


@pytree
class Noisy(Policy):
    """A policy that needs the noise's standard deviation `sigma`.

    The default is 1/2 for rewards in [0, 1], and a Gaussian family's own.
    """

    sigma: ArrayLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.sigma is not None:
            check_range("sigma", self.sigma, 0, strict=True)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self._sigma(problem)

    def _sigma(self, problem: Problem) -> ArrayLike:
        sigma = known_sigma(problem.family) if self.sigma is None else self.sigma
        if sigma is None:
            raise ValueError(
                f"{self.label} assumes rewards that are Gaussian or in [0, 1]. Give it sigma=, the "
                "noise's standard deviation, or use KLCUCB, which follows the reward family."
            )
        return sigma
