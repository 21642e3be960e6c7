"""Random instances, and a way to solve those of many structures with one compilation."""

import functools
from types import SimpleNamespace

import jax
import numpy as np

from jaxcomb import envs
from jaxcomb.bounds.disjoint import solve_simplified
from jaxcomb.bounds.instance import Instance
from jaxcomb.bounds.listed import solve_listed

KINDS = ("plain", "close", "edges", "close edges")


def gaps_of(matrix, theta, costs):
    means = matrix @ (-theta if costs else theta)
    return means.max() - means


def random_means(rng, matrix, kind, costs):
    """Draw means in [0, 1] with one best arm. "close" has Δ_min = 1e-3, and "edges" 0s and 1s."""
    for _ in range(1000):
        theta = rng.uniform(0.02, 0.98, matrix.shape[1])
        if "edges" in kind:
            theta = np.choose(rng.choice(3, len(theta), p=[0.6, 0.2, 0.2]), [theta, 0, 1])
        gaps = gaps_of(matrix, theta, costs)
        if "close" in kind:
            best, second = np.argsort(gaps)[:2]
            lean = (matrix[second] - matrix[best]) * (-1 if costs else 1)
            item = rng.choice(np.flatnonzero(lean))
            theta[item] += lean[item] * (gaps[second] - 1e-3)
        if (
            0 <= theta.min() <= theta.max() <= 1
            and np.sort(gaps_of(matrix, theta, costs))[1] > 9e-4
        ):
            return theta
    raise AssertionError(f"found no {kind} means for these arms")


def solve(name, matrix, theta, costs=False):
    """Return the listed solver's bound, with Theorem 2's and the gradient.

    Arms are repeated and unused items added up to one shape, which changes no bound.
    """
    count, d = matrix.shape
    rows, columns, m = (120, 25, 12) if name == "Bernoulli" else (6, 9, 4)
    assert matrix.sum(1).max() <= m
    masks = np.pad(matrix[np.arange(rows) % count], [(0, 0), (0, columns - d)]) > 0
    theta = np.pad(np.asarray(theta, float), (0, columns - d), constant_values=0.5)
    rtol = 1e-8 if jax.config.jax_enable_x64 else 1e-4
    bound, simple, gradient = jax.device_get(_compiled(name, costs, m)(masks, theta, rtol))
    rates = np.bincount(np.arange(rows) % count, bound.rates)
    bound = bound._replace(rates=rates, item_rates=bound.item_rates[:d])
    return SimpleNamespace(**bound._asdict(), simplified=simple.value, gradient=gradient[:d])


@functools.cache
def _compiled(name, costs, m):
    def bounds(masks, theta, rtol):
        def value(theta):
            instance = Instance.of(getattr(envs, name)(theta, costs=costs))
            bound = solve_listed(masks, m, instance, rtol)[0]
            return bound.value, (bound, solve_simplified(masks, instance)[0])

        gradient, (bound, simple) = jax.grad(value, has_aux=True)(theta)
        return bound, simple, gradient

    return jax.jit(bounds)
