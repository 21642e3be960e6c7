"""Regrets on the paper's two matching instances, from experiments/benchmarks/baseline.c."""

import numpy as np

# The means after 10,000 rounds, and their standard errors.
REGRETS = {
    "ESCB1": ([166.69, 41.98], [2.78, 0.54]),
    "ESCB2": ([179.76, 74.73], [0.87, 0.27]),
    "EpochESCB": ([180.16, 73.66], [0.85, 0.27]),
    "CUCB": ([968.03, 388.09], [1.98, 0.67]),
    "LLR": ([2692.7, 1371.93], [2.76, 1.21]),
    "CombEXP": ([6613.84, 10120.47], [30.81, 53.42]),
}


def assert_regret_as_in_c(policy, result):
    means, errors = REGRETS[type(policy).__name__]
    assert (abs(result.mean[:, -1] - means) < 4 * np.hypot(result.stderr[:, -1], errors)).all()
