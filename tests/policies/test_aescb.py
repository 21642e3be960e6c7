import jax
import networkx as nx
import numpy as np
import pytest

import jaxcomb as jc
from jaxcomb.policies import AESCB
from tests.policies.rules import chooser, counts

UNEVEN = nx.DiGraph(edge for edge in nx.gnm_random_graph(9, 24, seed=0).edges)


def trajectories(policy, problem, theta, rounds=400, runs=4):
    """Each round's arm and the statistics that it was chosen from, once the opening is over."""

    def play(state, key):
        arm, state = policy.select(problem, state, key)
        rewards = arm * jax.random.bernoulli(jax.random.fold_in(key, 1), theta)
        return policy.update(problem, state, arm, rewards), (arm, state.stats, state.opening)

    def run(keys):
        return jax.lax.scan(play, policy.init(problem, keys[0]), keys)[1]

    keys = jax.random.split(jax.random.key(0), (runs, rounds))
    arms, stats, opening = jax.device_get(jax.jit(jax.vmap(run))(keys))
    return arms[~opening], *(values[~opening].astype(float) for values in stats)


@pytest.mark.parametrize(
    ("arms", "slack", "costs"),
    [
        (jc.arms.MSets(12, 4), 0.02, False),
        (jc.arms.Partition([3, 1, 4, 5]), 0.5, False),
        (jc.arms.Paths(UNEVEN, 0, 8), 0.1, True),
    ],
    ids=["m-sets", "partition", "paths"],
)
@pytest.mark.slow
def test_every_round_is_within_the_slack_of_escb2s_best_index(arms, slack, costs):
    problem = jc.Problem(arms, 400, costs=costs)
    theta = np.random.default_rng(0).uniform(0.2, 0.8, arms.d)
    played, means, pulls, rounds = trajectories(AESCB(slack), problem, theta)
    matrix = arms.enumerate()
    bonuses = np.sqrt(np.log(rounds)[:, None] / 2 * (1 / pulls) @ matrix.T)
    indexes = problem.sign * means @ matrix.T + bonuses
    which = (played[:, None] == matrix).all(2)
    assert (which.sum(1) == 1).all()
    assert len(played) > 1500
    assert (indexes.max(1) - indexes[which] <= slack * bonuses.max(1)).all()


def test_it_finds_an_arm_that_no_linear_weights_would():
    # The second item lies under the chord between the others, in the plane of spread and mean.
    problem = jc.Problem(jc.arms.MSets(3, 1), 100)
    means, pulls = np.array([0.9, 0.4, -0.48]), np.array([100, 5, 1])
    spreads = 1 / pulls
    assert means[1] < np.interp(spreads[1], spreads[[0, 2]], means[[0, 2]])
    assert (means + np.sqrt(np.log(100) / 2 * spreads)).argmax() == 1
    assert chooser(AESCB(0.01), problem)(counts(means, pulls, 100)) == [1]


@pytest.mark.parametrize("arms", [jc.arms.MSets(50, 10), jc.arms.GridPaths(10)], ids=["50", "grid"])
@pytest.mark.slow
def test_it_beats_cucb_on_large_sets(arms):
    env = jc.envs.Bernoulli(np.where(arms.argmax(np.zeros(arms.d)), 0.7, 0.4))
    ours, theirs = (
        jc.rollout(policy, arms, env, jax.random.key(0), horizon=2000).regret
        for policy in (AESCB(), jc.policies.CUCB())
    )
    assert ours < 0.7 * theirs


def test_refusals():
    with pytest.raises(ValueError, match="acyclic graph, got this Matchings"):
        AESCB().check(jc.Problem(jc.arms.Matchings(3), 10))
    with pytest.raises(ValueError, match="Raise slack"):
        AESCB(0.001).check(jc.Problem(jc.arms.MSets(200, 40), 10))
    with pytest.raises(ValueError, match="slack is 0"):
        AESCB(0)


def test_a_table_too_large_is_refused_before_its_network_is_built():
    arms = jc.arms.MSets(100_000, 50_000)
    with pytest.raises(ValueError, match="would fill a table"):
        AESCB().check(jc.Problem(arms, 10))
    assert "dag" not in vars(arms)
