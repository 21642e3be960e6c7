"""The KL index b_M of one arm, through its one Lagrange multiplier λ (Theorem 4).

For every λ > 0, ``λ f + Σ h_i(λ)`` is at least b_M, where ``h_i(λ)`` is the largest value of
``q - λ t_i kl(θ̂_i, q)``. The two are equal where the divergence spent, F(λ), meets the budget f.
The bound is flat there, so a small error in λ leaves a far smaller one in the index.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jaxcomb.families.base import Family

LOG_RANGE = 40.0  # beyond exp(±40), λ moves the index by less than float64 resolves
MAX_STEPS = 200
AROUND = (-0.4, -0.12, -0.04, 0.04, 0.3)  # added to the guess of log λ, to bracket the best one


class Arm(NamedTuple):
    """One arm's statistics. Entries where `present` is false are padding."""

    family: "Family"
    means: Array
    pulls: Array
    budget: Array
    present: ArrayLike = True


def item_terms(arm: Arm, multiplier: Array, sign: int) -> Array:
    """Return each item's h_i(λ)."""
    x = multiplier * arm.pulls
    shift, divergence = arm.family.tilt(arm.means, x, sign)
    return sign * arm.means + (shift - x * divergence)


def dual_value(arm: Arm, multiplier: Array, sign: int) -> Array:
    """Return the bound that λ gives. At the best λ, its gradient is the index's too."""
    terms = item_terms(arm, multiplier, sign)
    return multiplier * arm.budget + jnp.where(arm.present, terms, 0).sum()


def primal_value(arm: Arm, sign: int) -> Array:
    """Bound the index from below, without a search. It is close if the guess of λ is.

    Each multiplier moves the means. The divergence is convex, so a blend of two such moves is
    within the budget if the same blend of their costs is.
    """
    shift, spent = jax.vmap(lambda at: _totals(arm, at, sign))(guess(arm) + np.array(AROUND))
    within = spent <= arm.budget
    share = (arm.budget - spent[1:]) / (spent[:-1] - spent[1:])
    blend = jnp.where(within[:-1], shift[:-1], shift[1:] + share * (shift[:-1] - shift[1:]))
    total = jnp.where(arm.present, sign * arm.means, 0).sum()
    return total + jnp.where(within[1:] & jnp.isfinite(blend), blend, 0).max()


def rough_variances(
    family: "Family", means: Array, pulls: Array, shift: Array | None = None
) -> Array:
    """Return the variances of the empirical means, kept above 0. They only guide the search.

    Given the `shift` of each mean, they are those of Gaussians that spend as much at the same λ.
    """
    pulls = jnp.maximum(pulls, 1)
    variances = family.variance(means)
    if shift is not None:
        variances = family.variance(means, shift) ** 2 / family.variance(means, shift * (2 / 3))
    return jnp.where(variances > 0, variances, 1 / (1 + pulls)) / pulls


def rough_log_multiplier(variance: Array, budget: Array) -> Array:
    """Return log λ for Gaussian items whose empirical means have this total variance."""
    return jnp.clip(jnp.log(variance / (2 * budget)) / 2, -LOG_RANGE, LOG_RANGE)


def guess(arm: Arm) -> Array:
    """Return the log λ that the arm would have if its rewards were Gaussian."""
    variance = jnp.where(arm.present, rough_variances(arm.family, arm.means, arm.pulls), 0).sum()
    return rough_log_multiplier(variance, arm.budget)


def _totals(arm: Arm, log_multiplier: Array, sign: int) -> tuple[Array, Array]:
    """Return the total shift of the means, and F(λ)."""
    shift, divergence = arm.family.tilt(arm.means, jnp.exp(log_multiplier) * arm.pulls, sign)
    spent = jnp.where(arm.present & (arm.pulls > 0), arm.pulls * divergence, 0)
    return jnp.where(arm.present, shift, 0).sum(), spent.sum()


def bisection(arm: Arm, sign: int) -> Array:
    """Find λ by bisection on its logarithm: the paper's method. F falls as λ grows."""
    arm = lax.stop_gradient(arm)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        over = _totals(arm, middle, sign)[1] > arm.budget
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    edge = jnp.asarray(LOG_RANGE, arm.means.dtype)
    _, high = lax.fori_loop(0, jnp.finfo(edge.dtype).nmant + 1, halve, (-edge, edge))
    return jnp.exp(high)


class _Search(NamedTuple):
    point: Array  # log λ
    low: Array
    high: Array
    steps: Array
    done: Array


def newton(arm: Arm, sign: int) -> Array:
    """Find λ by Newton's method on log F against log λ, nearly a line, inside a bracket."""
    arm = lax.stop_gradient(arm)
    eps = float(jnp.finfo(arm.means.dtype).eps)

    def improve(search: _Search) -> _Search:
        point = search.point
        (_, spent), (shift_slope, _) = jax.jvp(
            lambda at: _totals(arm, at, sign), (point,), (jnp.ones_like(point),)
        )
        over = spent > arm.budget
        low, high = jnp.where(over, point, search.low), jnp.where(over, search.high, point)
        miss = jnp.log(spent / arm.budget)
        step = -miss * spent * jnp.exp(point) / shift_slope  # dF = d(shift) / λ at the optimum
        step = jnp.where(jnp.isfinite(step), jnp.clip(step, -8, 8), jnp.where(over, 2.0, -2.0))
        # Newton's method can cycle round a kink, so later steps take turns with bisection.
        trusted = (search.steps < 8) | (search.steps % 2 == 0)
        inside = trusted & (low < point + step) & (point + step < high)
        # Under budget, the bound is within λ f of the index.
        negligible = ~over & (jnp.exp(point) * arm.budget < eps**1.5) & (arm.budget > 0)
        done = (jnp.abs(miss) < 2 * eps**0.5) | (high - low < 64 * eps) | negligible
        moved = jnp.where(inside, point + step, (low + high) / 2)
        return _Search(jnp.where(done, point, moved), low, high, search.steps + 1, done)

    start = guess(arm)
    edge = jnp.full_like(start, LOG_RANGE)
    # With no budget the means cannot move, which is the limit of a large λ.
    first = _Search(start, -edge, edge, jnp.int32(0), (arm.budget == 0) | ~jnp.any(arm.present))
    last = lax.while_loop(lambda s: ~s.done & (s.steps < MAX_STEPS), improve, first)
    return jnp.where(last.done, jnp.exp(jnp.nan_to_num(last.point)), jnp.nan)
