"""CombEXP's regret bound (Theorem 6, Proposition 1), its γ and η, and the rates of Table 2."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.base import ArmSet, check_arms
from jaxcomb.numerics.checks import check_range


def combexp_upper(arms: ArmSet, horizon: ArrayLike, *, approximate: bool = False) -> Array:
    """Return Theorem 6's bound on CombEXP's regret, for any rewards or costs in [0, 1].

    It is ``2 √(m³ T (d + √m / λ) L) + m^(5/2) L / λ`` with L = log(1 / μ_min), for the γ and η that
    are tuned to this `horizon`, which may be an array. With `approximate` projections, L is doubled
    (Proposition 1).
    """
    _check(arms, horizon)
    _, exploring, learning = _terms(arms, horizon, approximate)
    return 2 * math.sqrt(learning) * jnp.sqrt(exploring) + learning


def combexp_tuning(
    arms: ArmSet, horizon: ArrayLike, *, approximate: bool = False
) -> tuple[Array, Array]:
    """Return Theorem 6's γ and η, or Proposition 1's if the projection is `approximate`.

    A set of one arm leaves nothing to learn, and gets γ = η = 0.
    """
    ratio, exploring, learning = _terms(arms, horizon, approximate)
    gamma = math.sqrt(learning) / (math.sqrt(learning) + jnp.sqrt(exploring))
    return gamma, gamma * ratio


def adversarial_rates(arms: ArmSet, horizon: ArrayLike) -> dict[str, Array]:
    """Return Table 2's orders of regret, by policy. They have no constants, so they bound nothing.

    The lower bound is left out unless d ≥ 2m.
    """
    _check(arms, horizon)
    d, m, spread = arms.d, arms.m, arms.d * arms.lambda_min
    unit = m * d**0.5 * jnp.sqrt(jnp.asarray(horizon, float))
    return {
        **({"lower bound": unit} if d >= 2 * m else {}),
        "ComBand": unit * math.sqrt(m * math.log(d / m) * (1 + 2 * m / spread)),
        "EXP2John": unit * math.sqrt(m * math.log(d / m)),
        "CombEXP": unit * math.sqrt(m * abs(math.log(arms.mu_min)) * (1 + m**0.5 / spread)),
    }


def _check(arms: ArmSet, horizon: ArrayLike) -> None:
    check_arms(arms)
    check_range("horizon", horizon, 1)
    if not arms.equal_sizes:
        raise ValueError(
            f"the adversarial bounds need arms of one size, but this {type(arms).__name__}'s differ"
        )


def _terms(arms: ArmSet, horizon: ArrayLike, approximate: bool) -> tuple[float, Array, float]:
    """Return C = η/γ, and A and B of the proof's bound A·γ/(1 - γ) + B/γ."""
    ratio = arms.lambda_min / arms.m**1.5
    exploring = (ratio * arms.m**2 * arms.d + arms.m) * jnp.asarray(horizon, float)
    learning = (2 if approximate else 1) * arms.m * abs(math.log(arms.mu_min)) / ratio
    return ratio, exploring, learning
