"""Policies that share what they learn between items through features (Wen et al., 2015)."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxcomb.numerics.checks import number
from jaxcomb.numerics.laws import normal
from jaxcomb.policies.index import Counts
from jaxcomb.policies.noise import Noisy
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree

RESOLUTION = 64  # rounding errors, in units of the dtype's
FAR = 3  # prior standard deviations


class Posterior(NamedTuple):
    """The items' means are ``means + root @ z``, for standard normal z."""

    means: Array
    root: Array  # [item, feature], or its diagonal if the items share nothing

    @property
    def deviations(self) -> Array:
        return self.root if self.root.ndim == 1 else jnp.linalg.norm(self.root, axis=1)

    def noise(self, key: Array) -> Array:
        draws = normal(key, self.root.shape[-1])
        return self.root * draws if self.root.ndim == 1 else (self.root * draws).sum(1)


@pytree
class Linear(Noisy):
    """The means are ``features @ w``, with a prior ``w ~ N(0, prior_scale² I)``."""

    features: ArrayLike | None = number(None, rank=2)
    prior_scale: ArrayLike = number(1.0, 0, strict=True)

    def __post_init__(self) -> None:
        super().__post_init__()  # type: ignore[misc]
        if self.features is not None and (len(shape := np.shape(self.features)) < 2 or 0 in shape):
            raise ValueError(f"features must have shape [item, feature], got {shape}")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.features is not None and (rows := np.shape(self.features)[-2]) != problem.arms.d:
            raise ValueError(
                f"features has {rows} rows, but there are {problem.arms.d} items: give one for each"
            )

    def init(self, problem: Problem, key: Array) -> Counts:
        self.check(problem)
        return Counts.zeros(problem.arms.d)

    def update(self, problem: Problem, state: Counts, arm: Array, feedback: Array) -> Counts:
        return state.add(arm, feedback)

    def diagnostics(self, state: Counts) -> dict[str, Array]:
        """How many prior standard deviations from 0 the best known mean lies."""
        item = state.pulls.argmax()
        length = (
            1.0
            if self.features is None
            else jnp.linalg.norm(jnp.asarray(self.features, float)[item])
        )
        distance = jnp.abs(state.stats.means[item]) / (self.prior_scale * length)
        return {"prior_distance": jnp.where(length > 0, distance, 0)}

    def warning(self, diagnostics: Mapping[str, np.ndarray]) -> str | None:
        # A subclass may record diagnostics of its own in place of this one.
        distance = diagnostics.get("prior_distance", np.zeros(1))[..., -1].max()
        if not distance > FAR:
            return None
        return (
            f"{self.label}'s rewards lie far outside its prior, up to {distance:.2g} standard "
            "deviations from its mean of 0, so it may never try some items. Raise prior_scale."
        )

    def _posterior(self, problem: Problem, state: Counts) -> Posterior:
        """Return what the Kalman filter would hold, but from the counts, so that nothing drifts."""
        means = state.stats.means
        evidence = state.pulls.astype(float) / jnp.square(self._sigma(problem))
        if self.features is None:
            precisions = evidence + 1 / jnp.square(self.prior_scale)
            return Posterior(means * evidence / precisions, precisions**-0.5)
        features = jnp.asarray(self.features, float)
        size = features.shape[1]
        # Least squares by QR: the precision matrix itself is too ill-conditioned for float32.
        observed = jnp.sqrt(evidence)[:, None] * jnp.c_[features, means]
        # Where features are collinear, a prior weaker than the rounding of `observed` would let
        # that rounding act as one more feature.
        resolution = RESOLUTION * jnp.finfo(features.dtype).eps * jnp.linalg.norm(observed, axis=0)
        prior = jnp.eye(size, size + 1) * jnp.maximum(1 / self.prior_scale, resolution)
        triangle = jnp.linalg.qr(jnp.r_[observed, prior], mode="r")[:size]
        root = solve_triangular(triangle[:, :size], features.T, trans="T").T
        return Posterior((root * triangle[:, size]).sum(1), root)


@pytree
class CombLinUCB(Linear):
    """Score each item by its posterior mean plus `confidence` posterior standard deviations.

    Args:
        features: ``[item, feature]``. The means should be near ``features @ w`` for some w. The
            default gives each item a feature of its own.
        prior_scale: The prior standard deviation of each entry of w, around 0.
        confidence: The constant c of Wen et al. (2015). The default is ``sqrt(2 log(n + 1))``.
        sigma: The noise's standard deviation: 1/2 for rewards in [0, 1], or a Gaussian family's.
    """

    confidence: ArrayLike | None = number(None, 0)

    def select(self, problem: Problem, state: Counts, key: Array) -> tuple[Array, Counts]:
        posterior = self._posterior(problem, state)
        growing = jnp.sqrt(2 * jnp.log1p(state.stats.round))
        bonus = (growing if self.confidence is None else self.confidence) * posterior.deviations
        return problem.best_arm(posterior.means, bonus, key), state


@pytree
class CombLinTS(Linear):
    """Draw the weights w from their posterior, and play the best arm for ``features @ w``.

    Args:
        features: ``[item, feature]``. The means should be near ``features @ w`` for some w. The
            default gives each item a feature of its own.
        prior_scale: The prior standard deviation of each entry of w, around 0.
        sigma: The noise's standard deviation: 1/2 for rewards in [0, 1], or a Gaussian family's.
    """

    def select(self, problem: Problem, state: Counts, key: Array) -> tuple[Array, Counts]:
        posterior = self._posterior(problem, state)
        return problem.best_arm(posterior.means, posterior.noise(key), key), state
