"""c(θ) on a matroid, where only arms that differ from the best by one swap matter."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.arms import ArmSet
from jaxcomb.arms.listing import most_arms
from jaxcomb.bounds.instance import Contest, Instance, or_nan
from jaxcomb.bounds.result import GravesLai

MOST_RATES = 20_000  # arms: beyond this, listing them would cost far more than the closed form
ORACLE_BATCH = 32


def solve_matroid(
    arms: ArmSet, instance: Instance, ties: ArrayLike = False
) -> tuple[GravesLai, Contest]:
    """Return c(θ) in closed form: the sum of ``|θ_j - θ_i| / kl(θ_i, θ_j)``.

    Here i runs over the items outside the best arm M*, and j is the worst item of M* that i can
    replace.
    """
    instance, valid = instance.by_item()
    theta, family, _ = instance
    best, replaced, contest = best_swaps(arms, instance.weights)
    # An item that ties with the one that it replaces lies in a best arm, and so is known.
    replaced = jnp.where(_leads(instance.weights, replaced) > 0, replaced, -1)
    contest = contest._replace(tied=contest.tied & ~jnp.asarray(ties))
    defined = valid & ~contest.tied
    # If item j's mean is at the best end of the range, i cannot beat it and needs no exploring.
    threat = (replaced >= 0) & (theta[replaced] != instance.edge) & defined
    mean, target = jnp.where(threat, theta, 0.25), jnp.where(threat, theta[replaced], 0.5)
    item_rates = threat / family.kl(mean, target) * or_nan(defined)
    gaps = jnp.abs(target - mean)
    value = (gaps * item_rates).sum()

    # Bound the rounding error. A term's relative error is at most three times that of its gap.
    eps = jnp.finfo(theta.dtype).eps
    errors = 1.5 * (jnp.abs(mean) + jnp.abs(target)) + (32 + arms.d**0.5) * gaps
    error = lax.stop_gradient(eps * (errors * item_rates).sum())
    lower, upper = value - jnp.minimum(error, lax.stop_gradient(value)), value + error
    rates = _arm_rates(arms, best, replaced, item_rates) if is_short(arms) else None
    return GravesLai(value, lower, upper, rates, defined & (upper < jnp.inf), item_rates), contest


def best_swaps(arms: ArmSet, weights: Array) -> tuple[Array, Array, Contest]:
    """Return the best arm, and the worst of its items that each other item can replace, or -1."""
    weights = lax.stop_gradient(weights)
    # Only the order matters on a matroid, and sums of ranks have no rounding error.
    ranks = jnp.argsort(jnp.argsort(weights)).astype(weights.dtype)
    best = arms.argmax(ranks)
    replaced = jnp.where(best, -1, _replaced(arms, ranks, best))
    leads = _leads(weights, replaced)
    closest = leads.argmin()
    second = best.at[replaced[closest]].set(False).at[closest].set(True)
    return best, replaced, Contest(best, second, leads[closest] <= 0)


def _leads(weights: Array, replaced: Array) -> Array:
    """Return how surely each item is worse than the one that it replaces, rounding allowed for."""
    rounding = (jnp.abs(weights) + jnp.abs(weights[replaced])) * jnp.finfo(weights.dtype).eps
    return jnp.where(replaced >= 0, weights[replaced] - weights - rounding, jnp.inf)


def _replaced(arms: ArmSet, ranks: Array, best: Array) -> Array:
    if quotas := arms.item_quotas:
        return quotas.weakest(ranks, best)

    def dropped(item: Array) -> Array:
        lost = best & ~arms.argmax(ranks.at[item].set(arms.d))
        return jnp.where(lost.any(), lost.argmax(), -1)

    # `lax.map` would compile the oracle a second time for a last, shorter batch. So we pad.
    size = min(arms.d, ORACLE_BATCH)
    items = np.arange(arms.d + -arms.d % size, dtype=np.int32) % arms.d
    return lax.map(dropped, items, batch_size=size)[: arms.d]


def is_short(arms: ArmSet) -> bool:
    """Whether listing the arms costs little."""
    return arms.has_at_most(min(MOST_RATES, most_arms(arms.d)))


def _arm_rates(arms: ArmSet, best: Array, replaced: Array, item_rates: Array) -> Array:
    masks = jnp.asarray(arms.listing.matrix)
    own = masks & ~best
    item = own.argmax(1)
    is_swap = (own.sum(1) == 1) & ~masks[np.arange(len(masks)), replaced[item]]
    return is_swap * item_rates[item]
