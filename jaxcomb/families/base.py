"""What every family offers, and the KL index b_M of one arm (Theorem 4).

The index is the largest ``q.sum()`` with ``pulls @ kl(means, q) <= f``. For a multiplier λ > 0,
let h_i(λ) be the largest value of ``q - λ t_i kl(θ̂_i, q)``. Then ``λ f + Σ h_i(λ)`` is at least
b_M, and equals it where the divergence spent, F(λ), meets the budget f. That bound is flat at its
least, so a small error in λ leaves a far smaller one in the index.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.backend.loops import short_loop
from jaxcomb.numerics.roots import Root, find_root
from jaxcomb.pytrees import is_concrete

LOG_RANGE = 40.0  # beyond exp(±40), λ moves the index by less than float64 resolves


class ArmStats(NamedTuple):
    """What one arm's index depends on. Entries where `present` is false are padding."""

    means: Array
    pulls: Array
    budget: Array
    present: ArrayLike = True

    def total(self, values: ArrayLike) -> Array:
        """Sum a value for each entry over the arm's items."""
        return jnp.where(self.present, values, 0).sum()


class Family(abc.ABC):
    """A one-parameter exponential family, in terms of its mean.

    Where a method takes a `sign`, it is 1 for rewards and -1 for costs.
    """

    low: ClassVar[float]
    high: ClassVar[float]
    bounded: ClassVar[bool] = False  # rewards lie in [0, 1]
    convex: ClassVar[bool] = True  # the divergence is convex in its second mean
    covariance: ArrayLike | None = None  # of the items, if the family knows one

    @abc.abstractmethod
    def kl(self, p: ArrayLike, q: ArrayLike) -> Array:
        """The divergence from the law with mean `p` to the law with mean `q`."""

    @abc.abstractmethod
    def divergence(self, p: ArrayLike, shift: ArrayLike) -> Array:
        """``kl(p, p + shift)``, without the rounding of that sum."""

    @abc.abstractmethod
    def variance(self, p: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        """The variance of the law with mean ``p + shift``."""

    @abc.abstractmethod
    def tilt(self, p: Array, x: Array, sign: int) -> tuple[Array, Array]:
        """Return ``|q - p|`` and ``kl(p, q)`` at the q that maximises ``sign*q - x*kl(p, q)``.

        That q is Theorem 4's g, where x is the multiplier λ times the item's pulls.
        """

    @property
    def sub_gaussian(self) -> ArrayLike | None:
        """A σ for which the family's laws are all sub-Gaussian, if there is one."""
        return None

    @property
    def is_correlated(self) -> bool:
        """Whether the items are known to be correlated. A traced covariance cannot be read."""
        known = self.covariance is not None and is_concrete(self.covariance)
        return known and bool(np.triu(np.asarray(self.covariance), 1).any())

    def edge(self, sign: int) -> float:
        """Return the end of the range at which an item is best."""
        return self.high if sign > 0 else self.low

    def has_multiplier(self, sign: int) -> bool:
        """Whether the index is the least of the bounds ``λ f + Σ h_i(λ)``, as the searches need.

        That fails only for exponential rewards, whose divergence is not convex.
        """
        return self.convex or sign < 0

    def by_item(self) -> tuple["Family", ArrayLike]:
        """Return the family with each item's own parameters, and whether items are independent."""
        return self, True

    # The index

    def index(self, arm: ArmStats, sign: int, method: str = "newton") -> Array:
        """Return b_M, negated for costs.

        It is the bound at the best λ. That bound has the same gradient as the index, so no gradient
        needs to pass through the search for λ.
        """
        return self.bound(arm, self.multiplier(arm, sign, method), sign)

    def bound(self, arm: ArmStats, multiplier: Array, sign: int) -> Array:
        """Return ``λ f + Σ h_i(λ)``, which is at least the index, and equals it at the best λ."""
        return multiplier * arm.budget + arm.total(self.item_terms(arm, multiplier, sign))

    def item_bonuses(self, means: Array, pulls: Array, budget: Array, sign: int) -> Array:
        """Return how much better than its mean each item's index is, as an arm of its own."""
        alone = jax.vmap(lambda mean, count: self.index(ArmStats(mean, count, budget), sign))
        return alone(means[:, None], pulls[:, None]) - sign * means

    def item_terms(self, arm: ArmStats, multiplier: Array, sign: int) -> Array:
        """Return each item's h_i(λ)."""
        return sign * arm.means + self.surplus(arm, multiplier, sign)

    def surplus(self, arm: ArmStats, multiplier: Array, sign: int) -> Array:
        """Return how much better than its mean each item's h_i(λ) is."""
        x = multiplier * arm.pulls
        shift, divergence = self.tilt(arm.means, x, sign)
        return shift - x * divergence

    def bonus(self, arm: ArmStats, sign: int) -> Array:
        """Return the index less the sum of the means. The family must have `has_multiplier`.

        Subtracting the means from `index` would lose a small bonus to rounding.
        """
        multiplier = self.multiplier(arm, sign)
        return multiplier * arm.budget + arm.total(self.surplus(arm, multiplier, sign))

    def spreads(self, pulls: Array) -> Array | None:
        """Return a number for each item, if an arm's bonus depends only on their sum."""
        return None

    def spending(self, arm: ArmStats, log_multiplier: Array, sign: int) -> tuple[Array, Array]:
        """Return the total by which λ moves the means, and the divergence F(λ) that this spends.

        Both fall as λ grows.
        """
        shift, divergence = self.tilt(arm.means, jnp.exp(log_multiplier) * arm.pulls, sign)
        return arm.total(shift), arm.total(jnp.where(arm.pulls > 0, arm.pulls * divergence, 0))

    def multiplier(self, arm: ArmStats, sign: int, method: str = "newton") -> Array:
        """Return the λ at which F(λ) meets the budget."""
        family, arm = lax.stop_gradient((self, arm))
        return jnp.exp((family._newton if method == "newton" else family._bisection)(arm, sign))

    def least_multiplier(self, arm: ArmStats, sign: int) -> ArrayLike:
        """Return the λ at or below which some item's h_i is infinite."""
        return 0.0

    def _bisection(self, arm: ArmStats, sign: int) -> Array:
        """Find log λ by the paper's line search, with a step for each bit of a float."""

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            over = self.spending(arm, middle, sign)[1] > arm.budget
            return jnp.where(over, middle, low), jnp.where(over, high, middle)

        edge = jnp.asarray(LOG_RANGE, arm.means.dtype)
        return short_loop(jnp.finfo(edge.dtype).nmant + 1, halve, (-edge, edge))[1]

    def _newton(self, arm: ArmStats, sign: int) -> Array:
        """Find log λ in a few steps, since log F is nearly a line against it."""
        eps = float(jnp.finfo(arm.means.dtype).eps)

        def examine(point: Array) -> tuple[Array, Array, Array, tuple[()]]:
            (_, spent), (shift_slope, _) = jax.jvp(
                lambda at: self.spending(arm, at, sign), (point,), (jnp.ones_like(point),)
            )
            over, miss = spent > arm.budget, jnp.log(spent / arm.budget)
            step = -miss * spent * jnp.exp(point) / shift_slope  # dF = d(shift) / λ at the optimum
            step = jnp.where(jnp.isfinite(step), jnp.clip(step, -8, 8), jnp.where(over, 2.0, -2.0))
            # Under budget, the bound is within λ f of the index.
            negligible = ~over & (jnp.exp(point) * arm.budget < eps**1.5) & (arm.budget > 0)
            return over, step, (jnp.abs(miss) < 2 * eps**0.5) | negligible, ()

        start = self.guess(arm)
        edge = jnp.full_like(start, LOG_RANGE)
        # With no budget the means cannot move, which is the limit of a large λ.
        settled = (arm.budget == 0) | ~jnp.any(arm.present)
        root = find_root(examine, Root(start, -edge, edge, settled), 64 * eps)
        return jnp.where(root.done, jnp.nan_to_num(root.point), jnp.nan)

    def guess(self, arm: ArmStats) -> Array:
        """Return the log λ that the arm would have if its rewards were Gaussian."""
        variances = rough_variances(self.variance(arm.means), arm.pulls)
        return gaussian_log_multiplier(arm.total(variances), arm.budget)


def rough_variances(variances: Array, pulls: Array) -> Array:
    """Return the variances of the empirical means, kept above 0. They only guide a search."""
    pulls = jnp.maximum(pulls, 1)
    return jnp.where(variances > 0, variances, 1 / (1 + pulls)) / pulls


def gaussian_log_multiplier(variance: Array, budget: Array) -> Array:
    """Return log λ for Gaussian items whose empirical means have this total variance."""
    return jnp.clip(jnp.log(variance / (2 * budget)) / 2, -LOG_RANGE, LOG_RANGE)
