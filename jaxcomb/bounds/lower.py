"""Theorem 1: the least regret that a uniformly good policy can have."""

import warnings

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcomb.arms import ArmSet
from jaxcomb.bounds.instance import Contest, Instance, check_instance, known, over_batch
from jaxcomb.bounds.listed import solve_listed
from jaxcomb.bounds.matroid import solve_matroid
from jaxcomb.bounds.result import GravesLai
from jaxcomb.envs import Environment
from jaxcomb.numerics.checks import check_range


def graves_lai(arms: ArmSet, env: Environment, *, rtol: ArrayLike | None = None) -> GravesLai:
    """Return c(θ): every uniformly good policy has ``liminf R(T) / log T ≥ c(θ)`` (Theorem 1).

    Matroids have a closed form, at any size. Other sets are listed. It works under `jit`, `vmap`
    and `grad`, and over the environment's batch axes. Two best arms raise a ValueError that names
    them; in a batch or under `jit`, that instance gives NaN and a false `converged`.

    Args:
        arms: The arm set.
        env: A Bernoulli, Gaussian, Poisson or Exponential environment with independent items.
        rtol: The relative gap between the solver's bounds at which it stops. The default is 1e-4 in
            float32 and 1e-8 in float64.
    """
    env = check_instance(arms, env, independent=True)
    if rtol is None:
        rtol = 1e-4 if jnp.result_type(float) == jnp.float32 else 1e-8
    check_range("rtol", rtol, 0, 1, strict=True)
    if jnp.ndim(rtol):
        raise ValueError(f"rtol must be one number, got shape {jnp.shape(rtol)}")
    if not arms.is_matroid:
        arms.require_listing("graves_lai", "Only matroids have a closed form; gaps needs no list.")
    bound = over_batch(solve, arms, env, rtol)
    if known(bound.converged) is False:
        warnings.warn(
            f"graves_lai did not converge: c(θ) is between {known(bound.lower):.8g} and "
            f"{known(bound.upper):.8g}. Use float64 (jax.enable_x64) or a larger rtol.",
            RuntimeWarning,
            stacklevel=2,
        )
    return bound


def solve(arms: ArmSet, instance: Instance, rtol: ArrayLike) -> tuple[GravesLai, Contest]:
    """Return c(θ) for one instance. It never raises or warns."""
    if arms.is_matroid:
        return solve_matroid(arms, instance)
    return solve_listed(jnp.asarray(arms.listing.matrix), arms.m, instance, rtol)
