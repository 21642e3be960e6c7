"""Known regrets, to tell in a few minutes whether a device gives the right numbers."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcomb.arms import Matchings
from jaxcomb.backend.devices import on_gpu
from jaxcomb.envs import Bernoulli
from jaxcomb.policies import CUCB, ESCB1, ESCB2, CombEXP
from jaxcomb.simulation.simulate import simulate

HORIZON = 10_000
# The mean regret and its standard error on the paper's 5×5 matchings with means 0.7 and 0.5, from
# experiments/benchmarks/baseline.c. Then the seeds to play on a CPU, and on a GPU.
KNOWN = [
    (CUCB(), 968.03, 1.98, 256, 4096),
    (ESCB2(), 179.76, 0.87, 256, 4096),
    (ESCB1(), 166.69, 2.78, 16, 256),
    (CombEXP(), 6613.84, 30.81, 16, 1024),
]


class Finding(NamedTuple):
    label: str
    seeds: int
    regret: float
    expected: float
    allowed: float  # four standard errors of their difference
    repeats: bool  # two short runs gave the same bits
    rounds_per_second: float

    @property
    def passed(self) -> bool:
        return self.repeats and abs(self.regret - self.expected) <= self.allowed


def findings() -> Iterator[Finding]:
    """Play each policy whose regret is known, on the devices that JAX uses."""
    arms, env = Matchings(5), Bernoulli(np.where(np.eye(5), 0.7, 0.5).ravel())
    for policy, expected, error, on_a_cpu, on_a_gpu in KNOWN:
        seeds = on_a_gpu if on_gpu() else on_a_cpu
        # These also compile the program, so that the clock below leaves that out.
        first, second = (
            simulate(policy, arms, env, horizon=100, seeds=seeds, checkpoints=1) for _ in range(2)
        )
        start = time.perf_counter()
        result = simulate(policy, arms, env, horizon=HORIZON, seeds=seeds, checkpoints=1)
        speed = seeds * HORIZON / (time.perf_counter() - start)
        allowed, repeats = (
            4 * np.hypot(error, result.stderr[-1]),
            np.array_equal(first.regret, second.regret),
        )
        yield Finding(policy.label, seeds, result.mean[-1], expected, allowed, repeats, speed)
