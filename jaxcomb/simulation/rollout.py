"""One run as a pure function, for users' own `jit` and `vmap`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.arms import ArmSet
from jaxcomb.envs import Environment
from jaxcomb.numerics.checks import whole_number
from jaxcomb.policies import Policy
from jaxcomb.pytrees import batched_leaf
from jaxcomb.simulation.run import Run, Setup, check_parts, check_steppable


class Rollout(NamedTuple):
    """The end of one run. `regret` is NaN if the policy failed."""

    regret: Array
    pulls: Array  # [item]
    diagnostics: dict[str, Array]


def rollout(policy: Policy, arms: ArmSet, env: Environment, key: Array, *, horizon: int) -> Rollout:
    """Play `horizon` rounds of one instance.

    With ``jax.random.key(seed)``, this is the run that `simulate` makes for that seed. A gradient
    of the regret holds the arms played fixed, so it is not the gradient of the expected regret.
    """
    horizon = whole_number("horizon", horizon)
    check_steppable(horizon)
    check_parts(policy, arms, env, horizon)
    if name := batched_leaf(policy, env):
        raise ValueError(
            f"rollout plays one instance, but {name} has batch axes. Use simulate, or jax.vmap."
        )
    return _rollout(Setup(policy, arms, env, jnp.asarray(horizon), key), horizon)


@partial(jax.jit, static_argnums=1)
def _rollout(setup: Setup, horizon: int) -> Rollout:
    fixed = lax.stop_gradient(setup)

    def play(carry: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], None]:
        run, round = carry
        return (fixed.play(run, round), round + 1), None

    (run, _), _ = lax.scan(play, (fixed.start(), jnp.ones((), int)), length=horizon)
    regret = setup.regret(run, setup.horizon)
    return Rollout(regret, run.pulls, setup.policy.diagnostics(run.state))
