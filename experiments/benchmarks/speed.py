"""The speed of `simulate` on the paper's 5×5 matchings, on whatever device JAX finds.

    python experiments/benchmarks/speed.py [PART ...]

The parts are ratios, limit, epochs, jumps, scaling, live, cache, cores and memory; the default is
all of them. Each runs in a process of its own. Run it on a quiet machine.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np
from measure import Timing, c_baseline, c_limit, matching, pin_to_one_core, time_simulate

import jaxcomb as jc
from jaxcomb.policies import CUCB, ESCB1, ESCB2, LLR, CombEXP, EpochESCB, Thompson

REPEATS = 5

# Each policy, its name in baseline.c, and how many seeds keep that busy for a second or more.
POLICIES = [
    (ESCB1(), "escb1", 1),
    (ESCB2(), "escb2", 100),
    (EpochESCB(), "epoch", 200),
    (CUCB(), "cucb", 200),
    (LLR(), "llr", 200),
    (CombEXP(), "combexp", 20),
]


def new_process(pinned: bool) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), pin_to_one_core if pinned else None)


def apart(function: Callable[..., Any], *args: Any, pinned: bool = True) -> Any:
    """Call a function in a new process, in which nothing is compiled yet."""
    with new_process(pinned) as pool:
        return pool.submit(function, *args).result()


def timed(policy: Any, horizon: int, seeds: int, instance: Any = None, **options: Any) -> Timing:
    """Time in CPU seconds, or by the wall clock on an accelerator."""
    options.setdefault("clock", time.process_time if on_cpu() else time.perf_counter)
    return time_simulate(policy, *(instance or matching()), horizon=horizon, seeds=seeds, **options)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def numpy_escb2(horizon: int = 10_000) -> float:
    """Return the rounds per second of ESCB-2 as one would write it in NumPy, for one seed."""
    arms, env = matching()
    matrix, rng = arms.enumerate().astype(float), np.random.default_rng(0)
    pulls, totals, start = np.full(25, 1e-9), np.zeros(25), time.process_time()
    for n in range(2, horizon + 2):
        indexes = matrix @ (totals / pulls) + np.sqrt(np.log(n) / 2 * (matrix @ (1 / pulls)))
        arm = matrix[indexes.argmax()]
        pulls += arm
        totals += arm * (rng.random(25) < env.theta)
    return horizon / (time.process_time() - start)


def ratios() -> None:
    print(f"Rounds per second at 256 seeds × 10,000 rounds, on {jax.devices()[0].device_kind}")
    for policy, name, seeds in POLICIES:
        ours = timed(policy, 10_000, 256).rounds_per_second
        line = f"  {policy.label:11} {ours:12,.0f}"
        if shutil.which("cc"):
            theirs = c_baseline(name, 10_000, seeds)
            line += f"   C {theirs:10,.0f}   ratio {ours / theirs:6.1f}"
        print(line)
    for means in [(0.95, 0.3), (0.2, 0.1)]:
        ours = timed(ESCB1(), 10_000, 256, matching(*means)).rounds_per_second
        print(f"  ESCB-1 on {means} {ours:,.0f}")
    print(
        f"  ESCB-1 by bisection {timed(ESCB1(method='bisection'), 100, 64).rounds_per_second:,.0f}"
    )
    print(f"  ESCB-2 in NumPy, one seed {numpy_escb2():,.0f}")


def second_run() -> None:
    """Time the command with an empty cache of compiled programs, and then again."""
    file = Path(__file__).parents[1] / "matching.toml"
    command = [sys.executable, "-m", "jaxcomb", "run", file, "--horizon", "1000", "--out"]
    with tempfile.TemporaryDirectory() as folder:
        environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        environment["XDG_CACHE_HOME"], clock = folder, [time.perf_counter()]
        for out in (Path(folder, "first"), Path(folder, "second")):
            subprocess.run([*command, out], env=environment, check=True, capture_output=True)
            clock.append(time.perf_counter())
    first, second = np.diff(clock)
    print(f"{file.name}: {first:.1f} s, then {second:.1f} s, ratio {first / second:.2f}")


def live() -> None:
    print("Milliseconds for a select and an update without jit, after the first: the median")
    (arms, env), key = matching(), jax.random.key(0)
    problem = jc.Problem(arms, 1000)
    for policy in [policy for policy, _, _ in POLICIES] + [Thompson()]:
        state, clock = policy.init(problem, key), []
        for round_key in list(jax.random.split(key, 200)):
            arm, state = policy.select(problem, state, round_key)
            rewards = np.asarray(arm) * env.theta
            feedback = rewards.sum() if policy.feedback == "bandit" else rewards
            state = jax.block_until_ready(policy.update(problem, state, arm, feedback))
            clock.append(time.perf_counter())
        print(f"  {policy.label:11} {1e3 * np.median(np.diff(clock)):.2f}")


def limit() -> None:
    print(f"Share of limit.c's speed, in turns: the median of {2 * REPEATS + 1}")
    for policy, name in [(ESCB2(), "escb2"), (CUCB(), "cucb")]:
        shares = [
            timed(policy, 10_000, 256).rounds_per_second / c_limit(name, 10_000)
            for _ in range(2 * REPEATS + 1)
        ]
        print(f"  {policy.label:11} {spread(shares, 2)}")


def spread(values: Any, digits: int) -> str:
    return f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def speedups(policy: Any, horizon: int) -> list[float]:
    """Time one core and all cores in turns, since a shared machine's speed drifts."""
    rate = partial(wall_rate, policy, horizon)
    with new_process(pinned=False) as free, new_process(pinned=True) as pinned:
        return [free.submit(rate).result() / pinned.submit(rate).result() for _ in range(REPEATS)]


def wall_rate(policy: Any, horizon: int) -> float:
    return timed(policy, horizon, 256, clock=time.perf_counter).rounds_per_second


def cores() -> None:
    print(f"Speed on all cores over speed on one, by the wall clock: the median of {REPEATS}")
    for policy, horizon in [(ESCB1(), 5000), (ESCB2(), 100_000)]:
        print(f"  {policy.label:11} {spread(speedups(policy, horizon), 2)}")


def epochs() -> None:
    plain, saving = (timed(policy, 10**5, 64).seconds for policy in (ESCB1(), EpochESCB(ESCB1())))
    print(f"64 seeds × 10⁵ rounds: ESCB-1 {plain:.1f} s, with epochs {saving:.1f} s", end="")
    print(f", ratio {plain / saving:.1f}")


def jumps() -> None:
    print("ESCB-2, 64 seeds × 10⁹ rounds")
    for means in [(0.7, 0.5), (0.95, 0.3)]:
        stepping = 64e9 / timed(ESCB2(), 200_000, 64, matching(*means)).rounds_per_second
        jumping = timed(ESCB2(), 10**9, 64, matching(*means), fast_forward=True).seconds
        print(f"  {means}: jumping {jumping:.1f} s, stepping {stepping:,.0f} s", end="")
        print(f", ratio {stepping / jumping:,.0f}")


def peak_megabytes(horizon: int) -> float:
    jc.simulate(ESCB2(), *matching(), horizon=horizon, seeds=64)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def memory() -> None:
    short, long = (apart(peak_megabytes, horizon) for horizon in (10**5, 10**6))
    print(f"Peak memory of ESCB-2, 64 seeds: {short:.0f} MB at 10⁵ rounds, {long:.0f} MB at 10⁶")


def scaling() -> None:
    print("Nanoseconds for a round of one run")
    for seeds, horizon in [(1, 10**5), (8, 10**5), (64, 10**3), (64, 10**5), (4096, 10**3)]:
        cost = 1e9 / timed(ESCB2(), horizon, seeds).rounds_per_second
        print(f"  ESCB-2, {seeds} seeds × {horizon:,} rounds: {cost:,.0f}")


PINNED = {
    "ratios": ratios,
    "limit": limit,
    "epochs": epochs,
    "jumps": jumps,
    "scaling": scaling,
    "live": live,
}
SPAWNING = {"cache": second_run, "cores": cores, "memory": memory}

if __name__ == "__main__":
    parts = sys.argv[1:] or [*PINNED, *SPAWNING]
    if unknown := set(parts) - PINNED.keys() - SPAWNING.keys():
        sys.exit(f"unknown part {unknown.pop()!r}\n{__doc__}")
    for part in parts:
        apart(PINNED[part]) if part in PINNED else SPAWNING[part]()
