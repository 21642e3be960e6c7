"""Everything lowers for CUDA with no GPU present. That says nothing of its speed there."""

import inspect
import re

import jax
import numpy as np
import pytest

import jaxcomb as jc
from jaxcomb.simulation import jumping
from jaxcomb.simulation.batch import Batch

POLICIES = [getattr(jc.policies, name) for name in jc.policies.__all__]
ARMS, THETA = jc.arms.MSets(4, 2), np.array([0.3, 0.8, 0.5, 0.6])
pytestmark = pytest.mark.slow


def check_lowering(function, *args):
    # Exporting refuses host callbacks, and operations that have no rule for the platform.
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert "stablehlo." in text
    assert "lapack" not in text
    products = re.findall(r"stablehlo\.dot_general.*xf(?:32|64)>.*", text)
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


def check_rollout(policy, arms, env):
    def run(key):
        return jc.rollout(policy, arms, env, key, horizon=100)

    check_lowering(jax.vmap(run), jax.random.split(jax.random.key(0), 2))


@pytest.mark.parametrize("kind", [kind for kind in POLICIES if not inspect.isabstract(kind)])
def test_every_policy_lowers(kind):
    check_rollout(kind(), ARMS, jc.envs.Bernoulli(THETA))


@pytest.mark.parametrize(
    "arms", [jc.arms.Matchings(9), jc.arms.SpanningTrees(9), jc.arms.GridPaths(9)], ids=repr
)
@pytest.mark.parametrize("policy", [jc.policies.CUCB(), jc.policies.CombEXP()], ids=repr)
def test_oracles_and_hulls_lower(policy, arms):
    check_rollout(policy, arms, jc.envs.Bernoulli(np.linspace(0, 1, arms.d)))


@pytest.mark.parametrize("arms", [ARMS, jc.arms.Matchings(2)], ids=repr)
def test_the_bounds_and_their_gradients_lower(arms):
    def total(theta):
        env = jc.envs.Bernoulli(theta)
        lower = jc.bounds.graves_lai(arms, env).value + jc.bounds.simplified(arms, env).value
        return lower + jc.bounds.gaps(arms, env).minimum + jc.bounds.escb_upper(arms, env, 100)

    check_lowering(jax.value_and_grad(total), THETA)


def test_a_tile_of_jumps_lowers():
    batch = Batch(jc.policies.ESCB2(), ARMS, jc.envs.Bernoulli(THETA), 100, np.arange(8))

    def run(effort):
        arguments = batch.setup(np.arange(8)), batch.axes, np.array([100])
        advance = jax.jit(jumping.advance, static_argnums=1)
        return advance(*arguments, jumping.start(*arguments), effort).record.regret

    with jax.enable_x64():
        check_lowering(run, np.int64(5))
