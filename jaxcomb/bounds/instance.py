"""What the bounds on stochastic instances share: checks, batching, and arms against the best."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms import ArmSet
from jaxcomb.envs import Environment
from jaxcomb.envs.base import Stochastic
from jaxcomb.families.base import Family
from jaxcomb.families.gaussian import GaussianFamily
from jaxcomb.pytrees import is_concrete, leaf_ranks

T = TypeVar("T")
MOST_NAMED = 10  # shared items, in a message


def dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def check_arms(arms: ArmSet) -> None:
    if not isinstance(arms, ArmSet):
        raise ValueError(f"arms must be an arm set such as MSets(10, 3), got {arms!r:.80}")


def check_instance(arms: ArmSet, env: Environment) -> Stochastic:
    """Refuse all but an arm set and a stochastic environment with as many items."""
    check_arms(arms)
    if not isinstance(env, Stochastic):
        raise ValueError(
            "this bound needs an environment with fixed means, such as Bernoulli(theta), got "
            f"{type(env).__name__}. combexp_upper holds for any sequence of rewards."
        )
    Stochastic.check(env, arms, 1)  # a subclass's further checks are about drawing rewards
    return env


def check_independent(env: Stochastic) -> None:
    """Refuse correlated items, for which an arm's divergence is not a sum over its items."""
    covariance = getattr(env, "covariance", None)
    off_diagonal = ~np.eye(env.d, dtype=bool)
    if (
        covariance is not None
        and is_concrete(covariance)
        and np.any(off_diagonal & (np.asarray(covariance) != 0))
    ):
        raise ValueError(
            "the lower bounds need independent items: give sigma or a diagonal covariance"
        )


class Instance(NamedTuple):
    """One stochastic instance, as the bounds see it. It is built inside a trace."""

    theta: Array
    family: Family  # its numbers may differ from item to item
    sign: int  # 1 for rewards, -1 for costs

    @classmethod
    def of(cls, env: Stochastic) -> "Instance":
        return cls(env.means(1), env.family, -1 if env.costs else 1)

    @property
    def weights(self) -> Array:
        return self.sign * self.theta

    @property
    def edge(self) -> float:
        """The end of the family's range at which an item is best."""
        return self.family.high if self.sign > 0 else self.family.low

    @property
    def in_range(self) -> Array:
        """Traced means have escaped the environment's own check."""
        theta, family = self.theta, self.family
        return (jnp.isfinite(theta) & (family.low <= theta) & (theta <= family.high)).all()

    def by_item(self) -> tuple["Instance", Array]:
        """Give each item its own variance. Also return whether the lower bounds apply."""
        family = self.family
        if not isinstance(family, GaussianFamily):
            return self, self.in_range
        valid = self.in_range & (jnp.asarray(family.sigma) > 0)
        if family.covariance is None:
            return self, valid
        variances = jnp.diag(family.covariance)
        valid &= jnp.array_equal(family.covariance, jnp.diag(variances)) & (variances > 0).all()
        return self._replace(family=GaussianFamily(jnp.sqrt(variances))), valid

    def frozen(self) -> "Instance":
        """Return a copy that passes no gradient."""
        return Instance(*lax.stop_gradient((self.theta, self.family)), self.sign)


def over_batch(bound: Callable[[Instance], T], env: Stochastic) -> T:
    """Apply a function of one instance over the leading axes of the environment's numbers."""

    def mapped(env: Stochastic) -> T:
        return bound(Instance.of(env))

    leaves, structure = jax.tree.flatten(env)
    leaves, ranks = [jnp.asarray(leaf, float) for leaf in leaves], leaf_ranks(env)
    pairs = list(zip(leaves, ranks, strict=True))
    leading = [leaf.shape[: leaf.ndim - rank] for leaf, rank in pairs]
    try:
        shape = np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(f"the environment's batch axes do not broadcast: {leading}") from None
    for _ in shape:
        mapped = jax.vmap(mapped)
    spread = [
        jnp.broadcast_to(leaf, shape + leaf.shape[leaf.ndim - rank :]) for leaf, rank in pairs
    ]
    return mapped(jax.tree.unflatten(structure, spread))


def or_nan(good: Array) -> Array:
    """Return 1, or NaN unless `good`. As a factor, it spoils the gradient along with the value."""
    return jnp.where(good, 1.0, jnp.nan)


def known(value: Array) -> Any:
    """Return a scalar as a Python one, or None if it is traced or is a batch."""
    value = lax.stop_gradient(value)  # under `grad` alone, this is concrete
    return value.item() if is_concrete(value) and value.ndim == 0 else None


class Rivals(NamedTuple):
    """Arms M set against the best arm M*. Leading axes, if any, run over the arms."""

    own: Array  # the mask of M \ M*
    lacks: Array  # the mask of M* \ M
    gaps: Array  # Δ_M
    rounding: Array  # the most that rounding can have moved Δ_M

    @classmethod
    def of(cls, masks: Array, best: Array, weights: Array) -> "Rivals":
        """Shared items are left out of the sums, so that they add no rounding."""
        own, lacks = masks & ~best, best & ~masks
        gaps = dot(lacks.astype(weights.dtype) - own, weights)
        size = dot((own | lacks).astype(weights.dtype), lax.stop_gradient(jnp.abs(weights)))
        return cls(own, lacks, gaps, (own | lacks).sum(-1) * size * jnp.finfo(size.dtype).eps / 2)

    @property
    def differs(self) -> Array:
        return (self.own | self.lacks).any(-1)

    @property
    def tied(self) -> Array:
        return self.differs & (self.gaps <= self.rounding)


class Contest(NamedTuple):
    """The best arm, and the arm that comes closest to it."""

    best: Array
    second: Array
    tied: Array

    def refuse_tie(self, arms: ArmSet) -> None:
        if not known(self.tied):
            return
        first, second = np.asarray(self.best), np.asarray(self.second)
        shared, apart = first & second, ""
        if shared.sum() > MOST_NAMED:
            first, second = first & ~shared, second & ~shared
            apart = f", each with the same {shared.sum():,} other items"
        raise ValueError(
            f"two arms are best, to within rounding: {_name(arms, first)} and "
            f"{_name(arms, second)}{apart}. The bound needs one best arm: change theta."
        )


def _name(arms: ArmSet, mask: np.ndarray) -> str:
    labels = [arms.items[i] for i in np.flatnonzero(mask)]
    return (
        "{" + ", ".join(labels[: 2 * MOST_NAMED] + ["..."] * (len(labels) > 2 * MOST_NAMED)) + "}"
    )


def compare_listed(masks: Array, weights: Array) -> tuple[Rivals, Contest]:
    """Set every listed arm against the best."""
    # A second pass, on differences, is as accurate as the test for ties.
    best = masks[dot(masks.astype(weights.dtype), weights).argmax()]
    best = masks[Rivals.of(masks, best, weights).gaps.argmin()]
    rivals = Rivals.of(masks, best, weights)
    second = jnp.where(rivals.differs, rivals.gaps - rivals.rounding, jnp.inf).argmin()
    return rivals, Contest(best, masks[second], rivals.tied.any())
