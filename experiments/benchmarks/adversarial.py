"""The adversarial policies' speed and memory.

By default: CombEXP on 5×5 matchings against the C baseline on one core, early and late in a long
run. With --large: CombEXP on sets far too large to list, each in a process of its own.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measure import c_baseline, matching, pin_to_one_core, time_simulate

import jaxcomb as jc

LARGE = {
    "10×10 matchings": (jc.arms.Matchings, 10),
    "10-sets of 50": (jc.arms.MSets, 50, 10),
    "8×8 grid": (jc.arms.GridPaths, 8),
    "trees of K_10": (jc.arms.SpanningTrees, 10),
}


def against_c() -> None:
    timing = time_simulate(jc.policies.CombEXP(), *matching(), horizon=10_000, seeds=256)
    baseline = c_baseline("combexp", 10_000, 20)
    print(f"CombEXP, 256 seeds × 10,000 rounds: {timing.rounds_per_second:,.0f} rounds/s")
    print(f"  C: {baseline:,.0f} rounds/s, ratio {timing.rounds_per_second / baseline:.2f}")
    print(f"  compiling: {timing.compile_seconds:.1f} s")
    print(f"  regret: {timing.result.mean[-1]:,.0f} ± {timing.result.stderr[-1]:.0f}")


def late_in_a_long_run() -> None:
    """The wide gap takes the point close to a vertex, where projections are hardest."""
    horizon, seeds, log = 200_000, 16, []
    jc.simulate(
        jc.policies.CombEXP(),
        *matching(0.95, 0.3),
        horizon=horizon,
        seeds=seeds,
        progress=lambda fraction: log.append((fraction, time.process_time())),
    )
    fractions, seconds = np.array([entry for entry in log if entry[0] > 0]).T
    marks = np.interp([0.01, 0.11, 0.9, 1], fractions, seconds)
    early, late = 0.1 * horizon * seeds / np.diff(marks)[[0, 2]]
    print(f"{seeds} seeds × {horizon:,} rounds: {early:,.0f} rounds/s early, {late:,.0f} late")
    print(f"  ratio {late / early:.2f}")


def large(name: str) -> str:
    kind, *arguments = LARGE[name]
    arms = kind(*arguments)
    env = jc.envs.Bernoulli(np.random.default_rng(0).uniform(0.1, 0.9, arms.d))
    timing = time_simulate(jc.policies.CombEXP(), arms, env, horizon=300, seeds=16)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return (
        f"{name}: {timing.rounds_per_second:,.0f} rounds/s at 16 seeds, "
        f"compiling {timing.compile_seconds:.1f} s, peak memory {megabytes:,.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    options = parser.parse_args()
    pin_to_one_core()
    if options.large:
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            print(*pool.map(large, LARGE), sep="\n")
    else:
        against_c()
        late_in_a_long_run()


if __name__ == "__main__":
    main()
