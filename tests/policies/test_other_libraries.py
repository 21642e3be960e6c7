"""Mean regrets at 10,000 rounds, against those that other libraries gave over 20 seeds."""

import numpy as np
import pytest

import jaxcomb as jc
from tests.policies.rules import final


@pytest.mark.parametrize(
    ("policy", "m", "theta", "regret", "stderr"),
    [
        (jc.policies.CUCB(), 3, [0.7] * 3 + [0.5] * 7, 353, 8),
        (jc.policies.Thompson(), 3, [0.6] * 3 + [0.4] * 7, 96, 5),
        (jc.policies.KLCUCB(), 1, [0.1] + [0.05] * 3 + [0.02] * 3 + [0.01] * 3, 110, 4),
    ],
    ids=["eboursier/CTS", "diku-dk/CombSemiBandits", "SMPyBandits"],
)
@pytest.mark.slow
def test_regret(policy, m, theta, regret, stderr):
    parts = policy, jc.arms.MSets(10, m), jc.envs.Bernoulli(theta)
    mean, own_stderr = final(jc.simulate(*parts, horizon=10_000, seeds=64, threads=1))
    assert abs(mean - regret) < 3 * np.hypot(stderr, own_stderr)
