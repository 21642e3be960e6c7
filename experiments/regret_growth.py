"""ESCB, Thompson sampling and CUCB beside c(θ) log T, as matchings and m-sets grow.

The means are 0.7 on one arm and 0.5 elsewhere. The largest sets have 5·10⁸ and 5·10²⁰ arms.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxcomb as jc

STRUCTURES = {
    "n×n matchings": (jc.arms.Matchings, [4, 8, 12]),
    "n-sets of 5n": (lambda n: jc.arms.MSets(5 * n, n), [4, 12, 20]),
}
POLICIES = {
    "ESCB-1": jc.policies.ESCB1(),
    "ESCB-2": jc.policies.ESCB2(),
    "Thompson": jc.policies.Thompson(),
    "CUCB (α = 0.5)": jc.policies.CUCB(alpha=0.5),
    "CUCB": jc.policies.CUCB(),
}
BOUND = "c(θ) log T"


def measure(arms, policies, horizon, seeds):
    """Yield the name, value and standard error of the bound and of each policy's regret."""
    best = arms.argmax(np.random.default_rng(0).random(arms.d))
    env = jc.envs.Bernoulli(np.where(best, 0.7, 0.5))
    yield BOUND, float(jc.bounds.graves_lai(arms, env).value) * np.log(horizon), 0.0
    for name, policy in policies.items():
        result = jc.simulate(policy, arms, env, horizon=horizon, seeds=seeds, checkpoints=1)
        yield name, result.mean[-1], result.stderr[-1]


def draw(table, horizon, path):
    groups = table.groupby("structure", sort=False)
    figure = Figure(figsize=(3.6 * len(groups) + 1.8, 3.4), layout="constrained")
    axes = figure.subplots(1, len(groups), squeeze=False)[0]
    for ax, (structure, rows) in zip(axes, groups, strict=True):
        for name, curve in rows.groupby("curve", sort=False):
            style = "k--" if name == BOUND else ".-"
            ax.errorbar(curve["n"], curve["regret"], curve["stderr"], fmt=style, label=name)
        ax.set(title=structure, xlabel="n", xticks=rows["n"].unique(), ylim=0)
    axes[0].set(ylabel=f"mean regret at T = {horizon:,}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizon", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--short", action="store_true", help="one policy on one small instance")
    parser.add_argument("--out", type=Path, default=Path("results/regret_growth"))
    options = parser.parse_args()
    structures, policies = STRUCTURES, POLICIES
    if options.short:
        structures = {"n-sets of 5n": (STRUCTURES["n-sets of 5n"][0], [2])}
        policies = {"CUCB": POLICIES["CUCB"]}

    rows = []
    for structure, (build, sizes) in structures.items():
        for n in sizes:
            for name, value, error in measure(build(n), policies, options.horizon, options.seeds):
                rows.append((structure, n, name, value, error))
                print(f"{structure}, n = {n}, {name}: {value:.0f} ± {error:.0f}", flush=True)
    table = pd.DataFrame(rows, columns=["structure", "n", "curve", "regret", "stderr"])
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "regret_growth.csv", index=False)
    draw(table, options.horizon, options.out / "regret_growth.png")


if __name__ == "__main__":
    main()
