"""c(θ) on a matroid, where only arms that differ from the best by one swap matter."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms import ArmSet
from jaxcomb.arms.listing import most_arms
from jaxcomb.bounds.instance import Contest, Instance, or_nan
from jaxcomb.bounds.result import GravesLai

MOST_RATES = 20_000  # arms: beyond this, listing them would cost far more than the closed form
ORACLE_BATCH = 32


def solve_matroid(arms: ArmSet, instance: Instance) -> tuple[GravesLai, Contest]:
    """Sum ``|θ_j - θ_i| / kl(θ_i, θ_j)``, where j is the worst item of M* that i can replace."""
    instance, valid = instance.by_item()
    theta, family, _ = instance
    best, replaced, contest = best_swaps(arms, instance.weights)
    defined = valid & ~contest.tied
    # No mean can be mistaken for one at the edge of the range.
    threat = (replaced >= 0) & (theta[replaced] != instance.edge) & defined
    mean, target = jnp.where(threat, theta, 0.25), jnp.where(threat, theta[replaced], 0.5)
    item_rates = threat / family.kl(mean, target) * or_nan(defined)
    gaps = jnp.abs(target - mean)
    value = (gaps * item_rates).sum()

    # Rounding θ moves a term by its gap's relative error, three times over at the most.
    eps = jnp.finfo(theta.dtype).eps
    errors = 1.5 * (jnp.abs(mean) + jnp.abs(target)) + (32 + arms.d**0.5) * gaps
    error = eps * (errors * item_rates).sum()
    lower, upper = lax.stop_gradient((jnp.maximum(value - error, 0), value + error))
    item_rates = lax.stop_gradient(item_rates)
    rates = _arm_rates(arms, best, replaced, item_rates) if _can_list(arms) else None
    return GravesLai(value, lower, upper, rates, defined & (upper < jnp.inf), item_rates), contest


def best_swaps(arms: ArmSet, weights: Array) -> tuple[Array, Array, Contest]:
    """Return the best arm, and the worst of its items that each other item can replace, or -1."""
    weights = lax.stop_gradient(weights)
    # Only the order matters on a matroid, and sums of ranks have no rounding error.
    ranks = jnp.argsort(jnp.argsort(weights)).astype(weights.dtype)
    best = arms.argmax(ranks)
    replaced = jnp.where(best, -1, _replaced(arms, ranks, best))
    rounding = (jnp.abs(weights) + jnp.abs(weights[replaced])) * jnp.finfo(weights.dtype).eps
    leads = jnp.where(replaced >= 0, weights[replaced] - weights - rounding, jnp.inf)
    closest = leads.argmin()
    second = best.at[replaced[closest]].set(False).at[closest].set(True)
    return best, replaced, Contest(best, second, leads[closest] <= 0)


def _replaced(arms: ArmSet, ranks: Array, best: Array) -> Array:
    if quotas := arms.item_quotas:
        return quotas.weakest(ranks, best)

    def dropped(item: Array) -> Array:
        lost = best & ~arms.argmax(ranks.at[item].set(arms.d))
        return jnp.where(lost.any(), lost.argmax(), -1)

    # Padding to whole batches spares a second copy of the oracle's code, for the remainder.
    size = min(arms.d, ORACLE_BATCH)
    items = np.arange(arms.d + -arms.d % size, dtype=np.int32) % arms.d
    return lax.map(dropped, items, batch_size=size)[: arms.d]


def _can_list(arms: ArmSet) -> bool:
    return arms.has_at_most(min(MOST_RATES, most_arms(arms.d)))


def _arm_rates(arms: ArmSet, best: Array, replaced: Array, item_rates: Array) -> Array:
    masks = jnp.asarray(arms.listing.matrix)
    own = masks & ~best
    item = own.argmax(1)
    is_swap = (own.sum(1) == 1) & ~masks[np.arange(len(masks)), replaced[item]]
    return is_swap * item_rates[item]
