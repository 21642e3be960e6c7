"""Every policy on a small and a large instance of each structure, as a Markdown table.

    python experiments/benchmarks/policies.py [POLICY ...]

A cell gives the CPU microseconds for a round of one run, and then the seconds of compiling. The
whole table takes about half an hour, on one core.
"""

import sys
import time
import warnings
from functools import partial

import networkx as nx
import numpy as np
from measure import each_in_a_process

import jaxcomb as jc
from jaxcomb.arms import (
    Cuts,
    GridPaths,
    Knapsack,
    Matchings,
    MSets,
    Partition,
    Paths,
    SpanningTrees,
)
from jaxcomb.simulation.tiling import Simulation

SEEDS, HORIZON, MOST_SECONDS = 32, 2000, 0.6


def routes(side: int) -> Paths:
    """Routes across a grid whose edges go both ways, so that it has cycles."""
    return Paths(nx.grid_2d_graph(side, side), (0, 0), (side - 1, side - 1))


STRUCTURES = {
    "m-sets": (partial(MSets, 10, 3), partial(MSets, 50, 10)),
    "partitions": (partial(Partition, [3] * 3), partial(Partition, [5] * 10)),
    "matchings": (partial(Matchings, 5), partial(Matchings, 10)),
    "trees": (partial(SpanningTrees, 5), partial(SpanningTrees, nx.grid_2d_graph(5, 5))),
    "grid paths": (partial(GridPaths, 4), partial(GridPaths, 9)),
    "routes": (partial(routes, 3), partial(routes, 6)),
    "knapsacks": (
        partial(Knapsack, [1, 2, 3, 4] * 2, 6),
        partial(Knapsack, [1, 2, 3, 4] * 10, 20),
    ),
    "lists": (partial(Cuts, 3), partial(Cuts, 6)),
}
POLICIES = [name for name in jc.policies.__all__ if not name.endswith("Policy")]


def cell(name: str, arms: jc.arms.ArmSet) -> str:
    means = np.random.default_rng(0).uniform(0.1, 0.9, arms.d)
    env, start = jc.envs.Bernoulli(means, costs=arms.costs_only), time.process_time()
    # OSSB solves c(θ) for each seed, which can take seconds on a large set.
    seeds = 1 if name == "OSSB" and not (arms.is_small or arms.is_matroid) else SEEDS
    try:
        simulation = Simulation(getattr(jc.policies, name)(), arms, env, HORIZON, seeds)
    except ValueError:  # The policy does not take this structure, or not at this size.
        return "–"
    simulation.step(seconds=0)
    compiled, before = time.process_time(), simulation.fraction
    simulation.step(MOST_SECONDS)
    rounds = (simulation.fraction - before) * HORIZON * seeds
    microseconds = float(f"{(time.process_time() - compiled) / rounds * 1e6:.2g}")
    return f"{microseconds:,g} ({compiled - start:.0f})"


def row(name: str, size: int) -> str:
    warnings.simplefilter("ignore")
    cells = [cell(name, pair[size]()) for pair in STRUCTURES.values()]
    return "| " + " | ".join([f"`{name}`" * (size == 0), ("small", "large")[size], *cells]) + " |"


if __name__ == "__main__":
    names = sys.argv[1:] or POLICIES
    if unknown := set(names) - set(POLICIES):
        sys.exit(f"unknown policy {unknown.pop()!r}\n{__doc__}")
    print("| " + " | ".join(["policy", "size", *STRUCTURES]) + " |")
    print("| --- " * (2 + len(STRUCTURES)) + "|")
    for line in each_in_a_process(partial(row, name, size) for name in names for size in (0, 1)):
        print(line, flush=True)
