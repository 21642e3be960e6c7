import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcomb as jc
from jaxcomb.policies import GaussianThompson, Thompson
from tests.policies.rules import counts, frequencies

PAIR = jc.Problem(jc.arms.MSets(2, 1), 100)
FIRST = np.array([True, False])


@jax.jit
def observe(rewards):
    """Thompson's state after the first item has given these rewards."""

    def update(state, reward):
        return Thompson().update(PAIR, state, FIRST, FIRST * reward), None

    return jax.lax.scan(update, Thompson().init(PAIR, jax.random.key(0)), rewards)[0]


def test_an_item_is_played_with_its_posterior_chance_of_being_best():
    state = observe(jnp.arange(20) < 18)
    assert (state.successes.tolist(), state.failures.tolist()) == ([18, 0], [2, 0])
    first, second = stats.beta(19, 3), stats.beta(4, 0.5)
    chance = integrate.quad(lambda x: first.pdf(x) * second.cdf(x), 0, 1)[0]
    policy = Thompson(alpha=[1, 4], beta=[1, 0.5])
    assert frequencies(policy, PAIR, state)[0] == pytest.approx(chance, abs=0.012)


def test_a_fractional_reward_is_rounded_at_random():
    state = observe(jnp.full(20_000, 0.7))
    assert state.successes[0] + state.failures[0] == 20_000
    assert state.successes[0] / 20_000 == pytest.approx(0.7, abs=0.012)


# With m = 1 and λ = 1 in round 100, g = 4 (4.605 + 3 × 1.527 + 0.657) / 4.605.
# With λ = 0, it is 2 (4.605 + 3 × 1.527) / 4.605.
@pytest.mark.parametrize(
    ("policy", "family", "variance"),
    [
        (GaussianThompson(), PAIR.family, 0.25),
        (GaussianThompson(boost=True, ridge=1), jc.envs.Gaussian([0, 0], 0.3).family, 0.09 * 8.55),
        (GaussianThompson(boost=True, ridge=0), PAIR.family, 0.25 * 3.99),
    ],
)
def test_gaussian_draws_have_the_stated_variance(policy, family, variance):
    problem, state = jc.Problem(PAIR.arms, 100, family), counts([0.7, 0.4], [10, 5], 100)
    chance = stats.norm.cdf(0.3 / np.sqrt(variance * (1 / 10 + 1 / 5)))
    assert frequencies(policy, problem, state)[0] == pytest.approx(chance, abs=0.012)


def test_refusals():
    counting = jc.Problem(PAIR.arms, 100, jc.envs.Poisson([1, 2]).family)
    with pytest.raises(ValueError, match="GaussianThompson or KLCUCB"):
        Thompson().check(counting)
    with pytest.raises(ValueError, match="sigma="):
        GaussianThompson().check(counting)
    GaussianThompson(sigma=2).check(counting)
    with pytest.raises(ValueError, match="beta has length 3, but there are 2 items"):
        Thompson(beta=[1, 2, 3]).check(PAIR)
    with pytest.raises(ValueError, match=r"alpha\[1\] is 0"):
        Thompson(alpha=[1, 0])
