"""c(θ) on listed arms."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.bounds.derivatives import change_in_value, moving
from jaxcomb.bounds.instance import Contest, Instance, or_nan
from jaxcomb.bounds.optimum import Optimum, find_threats, hidden_share, optimise
from jaxcomb.bounds.result import GravesLai


def solve_listed(
    masks: Array | np.ndarray, m: int, instance: Instance, rtol: ArrayLike, ties: ArrayLike = False
) -> tuple[GravesLai, Contest]:
    """Return c(θ) for one instance, whose arms are the rows of `masks`, of at most m items."""
    instance, valid = instance.by_item()
    optimum = optimise(masks, m, instance.frozen(), valid, rtol, ties)
    return conclude(optimum, instance, rtol), optimum.contest


def conclude(optimum: Optimum, instance: Instance, rtol: ArrayLike) -> GravesLai:
    """Widen the solver's bracket for rounding, and give each number its derivatives."""
    solution, doubtful = optimum.solution, find_threats(optimum.rivals, instance.frozen())[1]
    trust = jnp.maximum(1 - hidden_share(optimum), 0)
    lower, upper = solution.lower * trust, jnp.where(doubtful, jnp.inf, solution.upper / trust)
    middle = jnp.where(solution.upper < jnp.inf, (solution.lower + solution.upper) / 2, jnp.nan)
    converged = optimum.defined & solution.within(rtol) & (lower <= upper) & (upper < jnp.inf)
    # Rounding alone can close the bracket, which shows nothing below the resolution of the dtype.
    converged &= rtol >= jnp.finfo(middle.dtype).eps

    arguments = instance.sign, (instance.theta, instance.family), optimum
    change, moved, mark = change_in_value(*arguments), moving(*arguments), or_nan(optimum.defined)
    value, lower, upper = ((x + change) * mark for x in (middle, lower, upper))
    return GravesLai(value, lower, upper, moved.rates * mark, converged, moved.item_rates * mark)
