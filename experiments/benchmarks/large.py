"""CUCB and Thompson on instances far too large to list: 16 seeds of 1,000 rounds, on one core.

Each case runs in a process of its own, whose peak memory is reported. The trees and routes are on a
random graph of 315 nodes, or on the graph in the file that is given as the argument.
"""

import sys
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from measure import each_in_a_process, peak_megabytes, time_simulate

import jaxcomb as jc

CASES = ("trees", "routes", "50×50 matchings", "100-sets of 10,000")


def build(case: str, path: str | None) -> Any:
    if case == "50×50 matchings":
        return jc.arms.Matchings(50)
    if case == "100-sets of 10,000":
        return jc.arms.MSets(10_000, 100)
    graph = jc.read_graph(path) if path else nx.barabasi_albert_graph(315, 3, seed=0)
    if case == "trees":
        return jc.arms.SpanningTrees(graph)
    return jc.arms.Paths(graph, *farthest_pair(graph))


def farthest_pair(graph: Any) -> tuple[Any, Any]:
    hops = nx.all_pairs_shortest_path_length(graph)
    return max(((u, v, n) for u, row in hops for v, n in row.items()), key=lambda x: x[2])[:2]


def measure(case: str, path: str | None) -> None:
    arms = build(case, path)
    env = jc.envs.Bernoulli(np.random.default_rng(0).uniform(0.1, 0.9, arms.d), costs=True)
    for policy in (jc.policies.CUCB(), jc.policies.Thompson()):
        compiling, seconds, _, result = time_simulate(policy, arms, env, horizon=1000, seeds=16)
        figures = f"{compiling:10.1f}{seconds:8.1f}{peak_megabytes():9.0f}{result.mean[-1]:9.0f}"
        print(f"{case:20}{policy.label:10}{figures}", flush=True)


def main() -> None:
    path = sys.argv[1] if len(sys.argv) > 1 else None
    print(f"{'':30}{'compile s':>10}{'run s':>8}{'peak MB':>9}{'regret':>9}", flush=True)
    list(each_in_a_process(partial(measure, case, path) for case in CASES))


if __name__ == "__main__":
    main()
