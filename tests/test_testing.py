"""The conformance checks catch the mistakes that they are there for."""

import itertools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomb as jc

CALLS = itertools.count()


@jc.pytree
class Greedy(jc.policies.Policy):
    """A correct policy, but for the `fault` that it is given."""

    fault: str = jc.field(default="", static=True)

    def init(self, problem, key):
        return jnp.ones(problem.arms.d), jnp.full(problem.arms.d, 2.0)

    def select(self, problem, state, key):
        scores = problem.sign * state[0] / state[1] + state[1] ** -0.5
        match self.fault:
            case "indices":
                return jnp.argsort(scores)[-2:], state
            case "one item":
                return jnp.arange(len(scores)) == 0, state
            case "branch":
                scores = scores if scores[0] > 0 else -scores
            case "impure":
                scores += next(CALLS)
            case "callback":
                scores = jax.pure_callback(np.sqrt, scores, scores)
            case "rewards only":
                scores = state[0] / state[1] + state[1] ** -0.5
            case "no key":
                key = None
        return problem.arms.oracle(scores, key), state

    def update(self, problem, state, arm, feedback):
        total = state[0] + feedback / (arm if self.fault == "nan" else 1)
        return total, (state[1] + arm).astype(int if self.fault == "dtype" else float)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("indices", "mask of all items"),
        ("one item", r"items \[0\], which are not an arm"),
        ("branch", "fails under jit"),
        ("impure", "is not pure"),
        ("callback", "calls back"),
        ("dtype", "dtypes in update"),
        ("nan", "NaN in its state"),
        ("rewards only", "does not learn.*With costs"),
        ("no key", "favours some positions"),
    ],
)
@pytest.mark.slow
def test_a_faulty_policy_is_caught(fault, message):
    with pytest.raises(AssertionError, match=message):
        jc.testing.check_policy(Greedy(fault), horizon=300, batched=False)


def test_the_policy_without_a_fault_passes():
    assert jc.testing.check_policy(Greedy(), horizon=300, batched=False) is None


@jc.pytree
class Moody(jc.policies.CUCB):
    swing: float = 0.0

    def bonus(self, problem, stats):
        return super().bonus(problem, stats) * (1 + self.swing * jnp.sin(stats.round))


@pytest.mark.slow
def test_a_bonus_that_is_not_monotone_is_caught():
    jc.testing.check_policy(Moody(), batched=False)
    with pytest.raises(AssertionError, match="rounds that a jump would skip"):
        jc.testing.check_policy(Moody(swing=0.9), batched=False)


@jc.pytree
class Forgetful(jc.policies.CUCB):
    def update_many(self, state, arm, rewards, rounds):
        return state.add(arm, rewards / 2, rounds)


@pytest.mark.slow
def test_a_stride_that_is_not_its_steps_is_caught():
    with pytest.raises(AssertionError, match="update_many that differs"):
        jc.testing.check_policy(Forgetful(), batched=False)


class NotAMatroid(jc.arms.Matchings):
    is_matroid = True


def test_a_false_claim_to_be_a_matroid_is_caught():
    with pytest.raises(AssertionError, match="greedy arm is not the best"):
        jc.testing.check_arm_set(NotAMatroid(3))


def test_a_policy_must_be_a_pytree():
    class Plain(Greedy):
        pass

    with pytest.raises(AssertionError, match="Plain must be decorated"):
        jc.testing.check_policy(Plain())


class Singles(jc.arms.ArmSet):
    def __init__(self, **overrides):
        vars(self).update({"d": 3, "m": 1, "pick": "best"} | overrides)

    def list_arms(self):
        return np.eye(3)

    def oracle(self, weights, key):
        return super().oracle(
            -weights if self.pick == "worst" else weights, None if self.pick == "first" else key
        )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"size": 4}, "has size and d"),
        ({"pick": "worst"}, "not the best arm"),
        ({"pick": "first"}, "break ties"),
        ({"marginals": np.ones(3)}, "wrong marginals"),
        ({"dag": jc.arms.MSets(3, 2).dag}, "dag with other paths"),
    ],
)
def test_a_faulty_arm_set_is_caught(overrides, message):
    with pytest.raises(AssertionError, match=message):
        jc.testing.check_arm_set(Singles(**overrides))


@jc.pytree
class Uniform(jc.envs.Environment):
    width: float = 1.0
    mean: float = 0.5
    drift: float = 0.0
    d: ClassVar[int] = 2
    stationary: ClassVar[bool] = True

    def means(self, round):
        return jnp.full(2, self.mean + self.drift * round)

    def sample(self, key, round):
        return self.width * jax.random.uniform(key, (2,)) + self.drift * round


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Uniform(mean=0.45), "has a mean of 0.45"),
        (Uniform(width=2.0, mean=1.0), r"family on \[0.0, 1.0\]"),
        (Uniform(0.5, 0.25, drift=0.1), "marked stationary"),
    ],
)
def test_a_faulty_environment_is_caught(env, message):
    with pytest.raises(AssertionError, match=message):
        jc.testing.check_environment(env)
