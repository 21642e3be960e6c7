"""The paper's stochastic policies: their rules, and their regret against the C baseline's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomb as jc
from jaxcomb.policies import CUCB, ESCB1, ESCB2, LLR, EpochESCB
from jaxcomb.policies.escb import exploration_budget
from jaxcomb.policies.index import ItemStats
from tests.policies.reference import assert_regret_as_in_c
from tests.policies.rules import play
from tests.structures import STRUCTURES

MATCHINGS = jc.arms.Matchings(5)
INSTANCES = np.array([np.where(np.eye(5), a, b).ravel() for a, b in [(0.7, 0.5), (0.95, 0.3)]])


@pytest.mark.parametrize(
    ("policy", "seeds"),
    [
        (ESCB1(), 32),
        (ESCB2(), 256),
        (EpochESCB(), 256),
        (CUCB(), 256),
        (LLR(), 256),
    ],
    ids=lambda value: getattr(value, "label", ""),
)
@pytest.mark.slow
def test_regret_on_the_papers_matchings(policy, seeds):
    env = jc.envs.Bernoulli(INSTANCES)
    result = jc.simulate(policy, MATCHINGS, env, horizon=10_000, seeds=seeds)
    assert_regret_as_in_c(policy, result)


@pytest.mark.parametrize(
    ("arms", "thetas", "costs"),
    [
        (MATCHINGS, [*INSTANCES, np.linspace(0, 1, 25) ** 4], False),
        pytest.param(
            STRUCTURES["undirected paths"][0],
            [np.linspace(0, 1, 11), np.full(11, 0.05)],
            True,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["matchings", "paths with costs"],
)
def test_tuned_escb1_plays_the_best_index_along_whole_runs(arms, thetas, costs):
    problem, matrix = jc.Problem(arms, 2000, costs=costs), arms.enumerate()
    run = jax.jit(jax.vmap(lambda theta: play(ESCB1(), problem, theta, 1200, 0)))
    states, played = jax.tree.map(np.concatenate, run(np.array(thetas)))
    keep = states.pulls[:, arms.marginals > 0].all(1)
    pulls, totals, slots = states.pulls[keep], states.rewards.value[keep], arms.listing.slots
    # Padding is an item whose mean cannot improve, and adds 0 to a cost.
    means = np.where(slots >= 0, (totals / np.maximum(pulls, 1))[:, slots], 0)
    budgets = np.log(states.round[keep])[:, None]
    indexes = jc.kl_index(
        means, pulls[:, slots] | (slots < 0), budgets, costs=costs, method="bisection"
    )
    indexes = problem.sign * np.asarray(indexes)
    chosen = (played[keep][:, None] == matrix).all(-1)
    assert keep.mean() > 0.99
    assert (indexes.max(1) - indexes[chosen]).max() < 1e-5


def escb2(means, pulls, f, arms, sign):
    return sign * arms @ means + np.sqrt(f / 2 * arms @ (1 / pulls))


def escb1(means, pulls, f, arms, sign):
    rest = float(sign > 0)  # a mean that cannot improve stands in for the items off the arm
    index = np.asarray(jc.kl_index(np.where(arms, means, rest), pulls, f, costs=sign < 0))
    return sign * (index - rest * (1 - arms).sum(1))


def summed(alpha):
    return lambda means, pulls, f, arms, sign: arms @ (sign * means + np.sqrt(alpha * f / pulls))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("policy", "index"),
    [
        (ESCB2(), escb2),
        (ESCB2(scale=3.0), lambda m, t, f, *rest: escb2(m, t, 9 * f, *rest)),
        (ESCB2(budget="theorem"), lambda m, t, f, *rest: escb2(m, t, f + 12 * np.log(f), *rest)),
        (ESCB1(method="bisection"), escb1),
        (CUCB(alpha=0.3), summed(0.3)),
        (LLR(), summed(4)),
    ],
)
def test_rules_on_arms_of_unequal_size(policy, index, sign):
    arms, rng = STRUCTURES["explicit"][0], np.random.default_rng(0)
    problem, matrix = jc.Problem(arms, 100, costs=sign < 0), arms.enumerate()
    means, pulls = rng.random((40, 5)), np.floor(10 ** rng.uniform(0, 3, (40, 5)))
    choose = jax.vmap(lambda m, t: policy.choose(problem, ItemStats(m, t, 50.0), jax.random.key(0)))
    best = [
        index(m, t, np.log(50), matrix, sign).argmax() for m, t in zip(means, pulls, strict=True)
    ]
    assert len(set(best)) > 1
    np.testing.assert_array_equal(jax.jit(choose)(means, pulls), matrix[np.array(best)])


def test_the_theorems_budget_is_floored_at_zero():
    budgets = exploration_budget("theorem", 5, jnp.array([1.0, 2.0, 100.0]))
    np.testing.assert_allclose(budgets, [0, 0, np.log(100) + 20 * np.log(np.log(100))], rtol=1e-6)


def test_opening_covers_the_most_unseen_items_and_ignores_unusable_ones():
    arms = STRUCTURES["explicit"][0]  # item 4 is in no arm
    states, played = play(CUCB(), jc.Problem(arms, 5), np.full(5, 0.5), 5, 0)
    assert played[0].tolist() == [False, True, True, True, False]
    assert played[1, 0]
    assert states.opening.tolist() == [True, True, True, False, False]


def test_epochs_start_at_length_one_and_double_while_the_leader_has_the_best_index():
    arms, env = jc.arms.MSets(2, 2), jc.envs.Bernoulli([0.5, 0.5])
    result = jc.simulate(EpochESCB(), arms, env, horizon=40, checkpoints=range(1, 41))
    starts = result.rounds[np.diff(result.diagnostics["epochs"][0], prepend=0) > 0]
    assert starts.tolist() == [2, 4, 8, 16, 32]


@pytest.mark.slow
def test_epoch_escb_plays_the_leader_between_epochs_and_the_index_at_their_start():
    arms, policy = jc.arms.MSets(4, 1), EpochESCB(ESCB1())
    states, played = play(policy, jc.Problem(arms, 600), np.array([0.4, 0.6, 0.5, 0.3]), 600, 0)
    counts, arm = states.counts, np.argmax(played[4:], 1)
    pulls, due = np.asarray(counts.pulls[4:]), np.asarray(states.left[4:] == 0)
    means = np.asarray(counts.rewards.value[4:]) / pulls
    indexes = jc.kl_index(means[..., None], pulls[..., None], np.log(counts.round[4:, None]))
    scores = np.where(due[:, None], indexes, means)
    assert 0.05 < due.mean() < 0.95
    np.testing.assert_allclose(scores[np.arange(len(arm)), arm], scores.max(1), atol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CUCB(alpha=[1, -1]), r"alpha\[1\] is -1"),
        (lambda: CUCB(alpha="big"), "alpha must be a number"),
        (lambda: ESCB2(scale=0), "scale is 0"),
        (lambda: ESCB2(budget="loglog"), "'log' or 'theorem'"),
        (lambda: ESCB1(method="fast"), "'tuned' or 'bisection'"),
        (lambda: EpochESCB(index=CUCB()), "index must be"),
    ],
)
def test_bad_hyperparameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
