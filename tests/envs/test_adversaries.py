"""Sequence and Switching."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomb as jc
from jaxcomb.envs import Sequence, Switching


@jc.pytree
class FirstTwo(jc.policies.Policy):
    def init(self, problem, key):
        return ()

    def select(self, problem, state, key):
        return jnp.arange(problem.arms.d) < 2, state

    def update(self, problem, state, arm, feedback):
        return state


@pytest.mark.parametrize("costs", [False, True])
def test_regret_is_against_the_best_fixed_arm_at_each_checkpoint(costs):
    table = np.random.default_rng(0).random((3, 40, 5))
    env = Sequence(table, costs=costs)
    result = jc.simulate(FirstTwo(), jc.arms.MSets(5, 2), env, horizon=40, checkpoints=[1, 7, 20])
    totals = (-1 if costs else 1) * table.cumsum(1)[:, result.rounds - 1]
    best = np.max([totals[..., arm].sum(-1) for arm in itertools.combinations(range(5), 2)], 0)
    np.testing.assert_allclose(result.regret[:, 0], best - totals[..., :2].sum(-1), atol=1e-5)


def test_a_sequence_gives_its_rows_and_nothing_beyond_them():
    env = Sequence([[0, 1], [0.25, 0.5]])
    assert env.sample(jax.random.key(0), 2).tolist() == [0.25, 0.5]
    assert np.isnan([env.means(0), env.means(3)]).all()


def test_phases_repeat_in_a_cycle():
    env = Switching([[0.0], [0.25], [0.5]], [2, 1, 3])
    assert (4 * jax.vmap(env.means)(np.arange(1, 10))).ravel().tolist() == [
        0,
        0,
        1,
        2,
        2,
        2,
        0,
        0,
        1,
    ]
    assert Switching([[0.0], [1.0]], 1e9).means(10**9 + 1) == 1
    traced = jax.jit(lambda length: Switching([[0.0], [1.0]], length).means(4))
    assert [traced(3), traced(4)] == [1, 0]


def test_switching_draws_with_the_phase_s_means():
    env = Switching([[0.1, 1.0], [0.6, 0.0]], 5)
    draws = jax.vmap(env.sample, (0, None))(jax.random.split(jax.random.key(0), 10_000), 6)
    assert set(np.unique(draws)) == {0, 1}
    np.testing.assert_allclose(draws.mean(0), [0.6, 0], atol=0.02)


def test_lengths_can_be_swept():
    env = Switching([[1, 1, 0], [0, 1, 1]], [[1, 10], [2, 3]])
    result = jc.simulate(FirstTwo(), jc.arms.MSets(3, 2), env, horizon=15, checkpoints=[3])
    assert result.regret[:, 0].tolist() == [[1, 11], [0, 3]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sequence([[0, 1], [1.03, 0]]), r"table\[1, 0\] is 1.03"),
        (lambda: Sequence([[0, np.nan]]), r"table\[0, 1\] is nan"),
        (lambda: Sequence([0, 1]), r"shape \[round, item\]"),
        (lambda: Sequence([[0, 1]]).check(jc.arms.MSets(2, 1), 2), "only 1 rounds"),
        (lambda: Sequence([[0, 1]]).check(jc.arms.MSets(3, 1), 1), "length 2, but MSets has 3"),
        (lambda: Switching([[0], [-1]], 3), r"phases\[1, 0\] is -1"),
        (lambda: Switching([[0], [1]], [1, 2, 3]), "3 entries, but there are 2 phases"),
        (lambda: Switching([[0], [1]], [1, 0]), r"lengths\[1\] is 0"),
        (lambda: Switching([[0], [1]], 2.5), "whole number"),
        (lambda: Switching([[0], [1]], 2e9), "must sum to at most"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_table_from_a_file_is_refused_by_its_line_and_column(tmp_path):
    (tmp_path / "prices.csv").write_text("A,B\n0.5,0.25\n0.75,1.03\n")
    with pytest.raises(ValueError, match=r"prices\.csv.*3.*B"):
        Sequence(jc.read_table(tmp_path / "prices.csv"))
