import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxcomb as jc
from jaxcomb.policies import OSMDInf
from tests.policies.rules import final


@pytest.mark.parametrize("arms", [jc.arms.MSets(5, 3), jc.arms.Partition([2, 1, 3])], ids=repr)
def test_each_step_is_the_bregman_projection(arms, dtype):
    policy, problem, key = OSMDInf(0.8), jc.Problem(arms, 100, costs=True), jax.random.key(0)
    matrix, rng = arms.enumerate(), np.random.default_rng(0)

    @jax.jit
    def play(state, arm, losses):
        return policy.update(problem, policy.select(problem, state, key)[1], arm, arm * losses)

    state = policy.init(problem, key)
    for arm in matrix[[0, 0, 1, -1]] > 0:
        x, losses = np.exp(np.asarray(state.point.log_marginals, float)), rng.random(arms.d)
        duals = x**-0.5 + 0.8 * arm * losses / x
        best = minimize(
            lambda masses, duals=duals: (
                masses @ matrix @ duals - 2 * np.sqrt(masses @ matrix).sum()
            ),
            np.full(len(matrix), 1 / len(matrix)),
            bounds=[(1e-12, 1)] * len(matrix),
            constraints={"type": "eq", "fun": lambda masses: masses.sum() - 1},
            tol=1e-13,
        )
        state = play(state, arm, losses)
        np.testing.assert_allclose(np.exp(state.point.log_marginals), best.x @ matrix, atol=1e-4)
    assert state.unconverged == 0


@pytest.mark.slow
def test_its_regret_is_under_the_bound():
    arms, horizon = jc.arms.MSets(10, 3), 50_000
    phases = [[[0.6] * 3 + [0.4] * 7] * 2, [[0] * 3 + [0.3] * 7, [1] * 3 + [0.3] * 7]]
    env = jc.envs.Switching(phases, [5000, 45_000])
    result = jc.simulate(OSMDInf(), arms, env, horizon=horizon, seeds=16, threads=1)
    assert (final(result)[0] < 2 * np.sqrt(2 * 3 * 10 * horizon)).all()
    assert not result.diagnostics["unconverged"].any()


def test_other_structures_are_refused():
    with pytest.raises(ValueError, match="OSMD-INF needs m-sets or a partition"):
        OSMDInf().check(jc.Problem(jc.arms.Matchings(3), 10))
